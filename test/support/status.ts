import { fetchStatus } from '../../cli/src/commands/status.ts';
import type { AdminFlags } from '../../cli/src/control-client.ts';

export interface Traffic {
  readonly readBytes: number;
  readonly writtenBytes: number;
}

export interface MdsStatus {
  readonly host: string;
  readonly role: 'active' | 'standby' | 'syncing' | 'down';
  /** File data that passed through the mds. */
  readonly traffic: Traffic;
  readonly clients: number;
  readonly opens: number;
  readonly locks: number;
  readonly layouts: number;
  readonly lockNotifications: number;
  readonly inGrace: boolean;
}

export interface DataServerStatus {
  readonly name: string;
  readonly host: string;
  readonly port: number;
  readonly pid: number;
  readonly state: 'up' | 'draining' | 'drained' | 'down';
  readonly slots: number;
  readonly totalBytes: number;
  readonly freeBytes: number;
  /** File data that NFS clients moved directly. */
  readonly traffic: Traffic;
  readonly synchronisedBytes: number;
  readonly copiedBytes: Readonly<Record<'own' | 'peers' | 'remote', number>>;
}

/** What `weft status --json` prints. Its counters start with their process, and are up to a second old. */
export interface Status {
  readonly health: 'ok' | 'rebalancing' | 'degraded' | 'unavailable';
  readonly metadataCopies: number;
  readonly replicas: number;
  readonly secondsLeft: number | null;
  readonly mds: readonly MdsStatus[];
  readonly dataServers: readonly DataServerStatus[];
}

/** As the command would get it, but in this process: tests ask often, and each start of Node costs half a second of CPU. */
export async function askStatus(where: AdminFlags): Promise<Status> {
  return (await fetchStatus(where)) as Status;
}
