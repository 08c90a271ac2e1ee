import type { ExportPolicy } from '@weft/cluster';
import type { Client } from '@weft/nfs-server';
import type { Around, Call, Channel, User } from '@weft/rpc';
import { RpcRefusal } from '@weft/rpc';
import type { ServiceHost } from '@weft/runtime';
import type { Nfs3Settings, Services } from '../services.ts';

/** What a reply must wait for, given the store's `exposures` from before its request. It rejects when there is to be none. */
export type ReplyGate = (exposuresAtStart: number) => Promise<void> | undefined;

/** What NFSv3 and the protocols around it share for one term. */
export interface Front {
  readonly services: Services;
  readonly policy: ExportPolicy;
  readonly gate: ReplyGate;
  readonly settings: Nfs3Settings;
  readonly localAddress: string | undefined;
  readonly epoch: number;
  readonly host: ServiceHost;
}

/** One call of NFSv3. */
export interface Request3 {
  readonly services: Services;
  readonly call: Call<Channel>;
  readonly client: Client;
  readonly user: User;
}

/** Turns away addresses that are not allowed, holds replies at the gate, and counts calls under `prefix`. */
export function guarded({ services, policy, gate }: Front, prefix: string): Around {
  return async (name, { connection }, run) => {
    if (!policy.allows(connection.remote.host)) throw new RpcRefusal({ kind: 'authError', why: 'badCredential' });
    const startedAtMs = performance.now();
    const { exposures } = services.store;
    await run();
    await gate(exposures);
    services.statistics.called(prefix + name, performance.now() - startedAtMs);
  };
}
