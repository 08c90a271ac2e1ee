/** What TLS and Kerberos cost. The native load generator speaks neither, so Weft's own client makes the load. */
import { randomBytes, randomInt } from 'node:crypto';
import { attributeMask } from '@weft/nfs';
import { Mount, op, type SessionOptions } from '@weft/nfs-client';
import { silentLogger, TlsEnd, TlsMaterial } from '@weft/runtime';
import { loopbackAddress } from '../test/support/addresses.ts';
import { Authority } from '../test/support/certificates.ts';
import { Kdc } from '../test/support/kdc.ts';
import { temporaryFolder } from '../test/support/scope.ts';
import type { Options } from './options.ts';
import { markdownTable, median, type Report } from './report.ts';
import { startWeft, type Weft } from './servers.ts';
import { cpuMs } from './usage.ts';

const MIB = 2 ** 20;
const BLOCK_BYTES = 4096;
const IN_FLIGHT = 16;
const FILE_MIB = 64;
const USER = { uid: 1001, gid: 2001, groups: [] };
const PHASES = ['write', 'read', 'randread', 'getattr'] as const;

type Phase = (typeof PHASES)[number];
/** For calls of a MiB, or small ones. */
type Cost = { readonly perSecond: number; readonly serverMicroseconds: number };

export async function measureSecurity(options: Options): Promise<Report> {
  const [kdc, host] = [await Kdc.start(), await loopbackAddress()];
  const { cert, key, ca } = new Authority(await temporaryFolder()).issue({ names: [host] });
  const weftFlags = [...options.weftFlags, ...kdc.flags, '--nfs-tls-cert', cert, '--nfs-tls-key', key];
  const weft = await startWeft({ ...options, weftFlags }, { host });
  const tls = new TlsEnd(await TlsMaterial.watch({ ca }, { log: silentLogger, signal: AbortSignal.abort() }));
  const modes: Record<string, Partial<SessionOptions>> = {
    sys: {},
    'sys with TLS': { tls },
    krb5: { kerberos: kdc.as('alice', 'krb5') },
    krb5i: { kerberos: kdc.as('alice', 'krb5i') },
    krb5p: { kerberos: kdc.as('alice', 'krb5p') },
  };

  const rounds = new Map<string, Record<Phase, Cost>[]>(Object.keys(modes).map((mode) => [mode, []]));
  for (let round = 1; round <= options.rounds; round++) {
    for (const [mode, given] of Object.entries(modes)) rounds.get(mode)?.push(await measure(weft, given, options));
    console.error(`Round ${round} of ${options.rounds}`);
  }
  const table = (title: string, units: readonly string[], of: keyof Cost): string =>
    markdownTable(
      [title, ...PHASES.map((phase, index) => `${phase}, ${units[index >> 1]}`)],
      [...rounds].map(([mode, costs]) => [
        mode,
        ...PHASES.map((phase) => Math.round(median(costs.map((each) => each[phase][of]))).toLocaleString('en-US')),
      ]),
    );
  const tables = [
    table('Speed', ['MiB/s', 'ops/s'], 'perSecond'),
    table("Servers' CPU", ['µs a MiB', 'µs'], 'serverMicroseconds'),
  ];
  return { figures: Object.fromEntries(rounds), tables };
}

async function measure(weft: Weft, given: Partial<SessionOptions>, { seconds }: Options): Promise<Record<Phase, Cost>> {
  const name = randomBytes(8).toString('hex');
  const client = await Mount.open(weft.cluster, { owner: name, credential: USER, ...given });
  const file = await client.openFile(name, { create: {} });
  await file.getLayout('readWrite');
  const data = randomBytes(MIB);
  const offsetOf = (call: number): bigint => BigInt((call % FILE_MIB) * MIB);
  for (let call = 0; call < FILE_MIB; call++) await file.write(offsetOf(call), data);

  async function timed(makeCall: (call: number) => Promise<unknown>): Promise<Cost> {
    const pids = Object.values(weft.pids);
    const [startedAtMs, cpuBefore] = [performance.now(), cpuMs(pids)];
    let calls = 0;
    const keepCalling = async (): Promise<void> => {
      while (performance.now() < startedAtMs + seconds * 1000) await makeCall(calls++);
    };
    await Promise.all(Array.from({ length: IN_FLIGHT }, keepCalling));
    const perSecond = (calls * 1000) / (performance.now() - startedAtMs);
    return { perSecond, serverMicroseconds: ((cpuMs(pids) - cpuBefore) * 1000) / calls };
  }
  const read = async (offset: bigint, bytes: number): Promise<void> => {
    const start = Number(offset) % MIB;
    if (!(await file.read(offset, bytes)).equals(data.subarray(start, start + bytes))) throw new Error('wrong bytes');
  };

  const write = await timed((call) => file.write(offsetOf(call), data));
  await file.commit();
  const costs = {
    write,
    read: await timed((call) => read(offsetOf(call), MIB)),
    randread: await timed(() => read(BigInt(randomInt((FILE_MIB * MIB) / BLOCK_BYTES) * BLOCK_BYTES), BLOCK_BYTES)),
    getattr: await timed(() => client.mds.call(op.PUTROOTFH(), op.GETATTR({ mask: attributeMask('change', 'size') }))),
  };
  await file.close();
  await client.remove(name);
  await client.close();
  return costs;
}
