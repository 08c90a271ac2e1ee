import type { Server } from '../../test/support/network-cluster.ts';
import { cpuMs } from '../usage.ts';

/** Returns a function that gives the milliseconds of CPU time which the servers have used since this call. */
export function meterCpu(...servers: Server[]): () => number {
  const pids = servers.map(({ process }) => process.pid);
  const startMs = cpuMs(pids);
  return () => cpuMs(pids) - startMs;
}

let tables = 0;

/** Returns a function that gives the bytes per second, IP headers included, that `server` has exchanged with `others`. */
export async function meterTraffic({ machine }: Server, others: readonly Server[]): Promise<() => Promise<number>> {
  const table = `ip meter${++tables}`;
  const addresses = others.map(({ host }) => host).join(', ');
  await machine.sh(`nft 'table ${table} {
    chain input { type filter hook input priority 0; ip saddr { ${addresses} } counter; }
    chain output { type filter hook output priority 0; ip daddr { ${addresses} } counter; }
  }'`);
  const startedAtMs = performance.now();
  return async () => {
    const counts = (await machine.sh(`nft list table ${table}`)).matchAll(/bytes (\d+)/g);
    return ([...counts].reduce((sum, [, bytes]) => sum + Number(bytes), 0) * 1000) / (performance.now() - startedAtMs);
  };
}
