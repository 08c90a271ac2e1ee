/** The changes of the map that servers and people ask for. Pure functions; the caller plans again and stores the result. */
import {
  type ClusterMap,
  type DataServer,
  holders,
  inSync,
  MAX_COPIES,
  type Placement,
  serverNamed,
} from '@weft/cluster';
import type { DataServerUsage } from '@weft/proto';
import { eligible, type Policy, Refused } from './plan.ts';

export function withServer(map: ClusterMap, joined: DataServer, nowMs: number): ClusterMap {
  const known = serverNamed(map, joined.name);
  const server = { ...joined, isDraining: known?.isDraining ?? false, downSinceMs: known?.downSinceMs ?? 0 };
  if (!known) return { ...map, servers: [...map.servers, server] };
  const servers = map.servers.map((other) => (other === known ? server : other));
  if (known.storeId === server.storeId) return { ...map, servers };
  return { ...map, servers, placements: map.placements.map((placement) => emptied(placement, server.name, nowMs)) };
}

/** An emptied disk must never pass for the one that held the data: every file on it would read as zeros. */
function emptied(placement: Placement, name: string, nowMs: number): Placement {
  if (!holders(placement).includes(name)) return placement;
  const [primary, ...replicas] = inSync(placement).filter((each) => each !== name);
  if (primary === undefined) {
    throw new Refused(
      `the data of ${name} is in another folder than this one, and has no other copy; start it on its own --data folder, or give a new server another --name`,
    );
  }
  const others = placement.pending.filter((copy) => copy.name !== name);
  return {
    ...placement,
    primary,
    replicas,
    pending: [...others, { name, awaySinceMs: nowMs, isNew: true, sinceEpoch: 0 }],
  };
}

export function withCopies(map: ClusterMap, copies: number, policy: Policy, nowMs: number): ClusterMap {
  if (copies < 1 || copies > MAX_COPIES) throw new Refused(`a cluster keeps 1 to ${MAX_COPIES} copies, not ${copies}`);
  const servers = eligible(map, policy, nowMs).length;
  if (copies > servers && copies > map.copies)
    throw new Refused(`${copies} copies need ${copies} data servers, and there are ${servers}; add one first`);
  return { ...map, copies };
}

export function withDraining(map: ClusterMap, name: string, isDraining: boolean): ClusterMap {
  if (!serverNamed(map, name)) throw new Refused(`no data server is named ${name}; 'weft status' lists them`);
  return { ...map, servers: map.servers.map((server) => (server.name === name ? { ...server, isDraining } : server)) };
}

/** `map` already has the server draining. `usages` are those of the servers that are up. */
export function requireRoomToDrain(
  map: ClusterMap,
  name: string,
  usages: Readonly<Record<string, DataServerUsage>>,
): void {
  const rest = map.servers.flatMap((server) =>
    !server.isDraining && Object.hasOwn(usages, server.name) ? (usages[server.name] ?? []) : [],
  );
  if (rest.length < map.copies) {
    throw new Refused(
      `without ${name}, ${rest.length} data servers are up to hold ${map.copies} copies; add a server, or lower 'weft replicas'`,
    );
  }
  // A disk's use stands for the server's. Where it shares the disk with a server that stays, the move needs no lasting space.
  const disksOf = (all: DataServerUsage[]): Map<string, DataServerUsage> =>
    new Map(all.map((usage) => [usage.fileSystem, usage]));
  const staying = disksOf(rest);
  const leaving = disksOf(map.servers.flatMap((server) => (server.isDraining ? (usages[server.name] ?? []) : [])));
  const needed = [...leaving.values()].reduce(
    (sum, disk) => sum + (staying.has(disk.fileSystem) ? 0 : Number(disk.usedBytes)),
    0,
  );
  const free = [...staying.values()].reduce((sum, disk) => sum + Number(disk.freeBytes), 0);
  if (needed <= free) return;
  const mib = (bytes: number): number => Math.ceil(bytes / 2 ** 20);
  throw new Refused(
    `draining ${name} moves ${mib(needed)} MiB, and the other servers have room for ${mib(free)} MiB; add a server, or remove files`,
  );
}
