/** The active server's answers to clients.proto. */
import type { Client, Traffic } from '@weft/nfs-server';
import {
  GrpcRefusal,
  GrpcStatus,
  type ListClientsRequest,
  type ListClientsResponseDraft,
  type NfsClientDraft,
} from '@weft/proto';
import { textOfBytes } from '@weft/xdr';
import type { Services } from './services.ts';

/** With the longest names, a page is still well below gRPC's 4 MiB. */
const PAGE = 500;
/** Linux renews its lease after two thirds of it. */
const SILENT_SHARE_OF_LEASE = 0.8;

export const CLIENT_STATES = ['active', 'reclaiming', 'silent'] as const;

export function stateOf(client: Client, leaseSeconds: number): (typeof CLIENT_STATES)[number] {
  if (client.kind !== 'lockHost' && client.idleSeconds > leaseSeconds * SILENT_SHARE_OF_LEASE) return 'silent';
  return client.hasFinishedReclaims ? 'active' : 'reclaiming';
}

export function listClients(services: Services, { after, busiest }: ListClientsRequest): ListClientsResponseDraft {
  const { registry } = services;
  const last = /^[0-9a-f]{16}$/.test(after) ? BigInt(`0x${after}`) : 0n;
  const chosen = busiest > 0 ? registry.confirmedClients.sort(byTraffic) : registry.confirmedAfter(last);
  const page = chosen.slice(0, Math.min(busiest || PAGE, PAGE));
  return { clients: page.map((client) => describe(services, client)), more: chosen.length - page.length };
}

export async function evictClient(services: Services, id: string): Promise<{ client: NfsClientDraft }> {
  const { registry, coupling, store } = services;
  const client = registry.confirmedClients.find((each) => idOf(each) === id);
  if (!client) throw new GrpcRefusal(GrpcStatus.NOT_FOUND, `no client has the ID ${id}; see 'weft clients'`);
  const before = describe(services, client);
  await registry.evict(client);
  // A CLOSE of its own may still be waiting for a data server, and that open was no longer there to be taken.
  await coupling.fence(client.id);
  // This fails when the term has ended before the client was struck from the journal.
  await store.durable();
  return { client: before };
}

function describe({ states, hostLocks, delegations, leaseSeconds }: Services, client: Client): NfsClientDraft {
  const { locks, shares } = hostLocks.countsOf(client);
  const held = { open: shares, lock: locks, layout: 0, delegation: 0 };
  for (const { kind } of states.heldBy(client)) held[kind]++;
  return {
    id: idOf(client),
    name: textOfBytes(client.owner),
    implementation: client.implementation,
    address: client.address,
    version: client.version,
    state: stateOf(client, leaseSeconds),
    idleSeconds: client.idleSeconds,
    hasBackchannel: client.hasBackchannel,
    opens: held.open,
    locks: held.lock,
    layouts: held.layout,
    delegations: delegations.countOf(client),
    direct: client.traffic.direct,
    throughMds: client.traffic.throughMds,
  };
}

function idOf({ id }: Client): string {
  return id.toString(16).padStart(16, '0');
}

function byTraffic({ traffic: a }: Client, { traffic: b }: Client): number {
  const bytes = ({ readBytes, writtenBytes }: Traffic): number => readBytes + writtenBytes;
  return bytes(b.throughMds) - bytes(a.throughMds) || bytes(b.direct) - bytes(a.direct);
}
