import type { Caller, Door } from '@weft/cluster';
import type { Client } from '@weft/nfs-server';
import type { Around, Call, Channel, User } from '@weft/rpc';
import type { ServiceHost, Watched } from '@weft/runtime';
import type { ExportTable } from '../exports/rules.ts';
import type { Nfs3Settings, Services } from '../services.ts';

/** What a reply must wait for, given the store's `exposures` from before its request. It rejects when there is to be none. */
export type ReplyGate = (exposuresAtStart: number) => Promise<void> | undefined;

/** What NFSv3 and the protocols around it share for one term. */
export interface Front {
  readonly services: Services;
  readonly door: Door;
  readonly exportTable: Watched<ExportTable>;
  readonly gate: ReplyGate;
  readonly settings: Nfs3Settings;
  readonly localAddress: string | undefined;
  readonly epoch: number;
  readonly host: ServiceHost;
}

/** One call of NFSv3. */
export interface Request3 extends Caller {
  readonly services: Services;
  readonly call: Call<Channel>;
  readonly client: Client;
  readonly user: User;
  readonly canWrite: boolean;
}

export function callerOf({ door }: Front, call: Call<Channel>): Caller {
  return { origin: door.admit(call), credential: call.credential };
}

/** Turns away addresses that are not allowed, holds replies at the gate, and counts calls under `prefix`. */
export function guarded({ services, door, gate }: Front, prefix: string): Around {
  return async (name, { connection }, run) => {
    door.requireAllowed(connection);
    const startedAtMs = performance.now();
    const { exposures } = services.store;
    await run();
    await gate(exposures);
    services.statistics.called(prefix + name, performance.now() - startedAtMs);
  };
}
