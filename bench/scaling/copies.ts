import { Host } from '../../test/support/host.ts';
import { output } from '../../test/support/process.ts';
import type { Measurement } from '../nfsload.ts';
import { markdownTable } from '../report.ts';
import { Copier } from './copier.ts';
import type { Options } from './options.ts';
import { Testbed } from './testbed.ts';

const ROUNDS = 3;
const FILE_MIB = 960;

/** In MiB/s, with a figure for each round. */
export type Copies = Record<'throughClient' | 'betweenClusters' | 'inCluster', number[]>;

/** Two clusters of the largest size. */
export async function measureCopies(options: Options): Promise<Copies> {
  const start = (): Promise<Testbed> =>
    Testbed.start(Math.max(...options.servers), options, ['--copy-peer', '192.0.2.0/24']);
  const [origin, destination] = [await start(), await start()];
  const throughClient = await copyThroughClient(origin, destination, options);

  const [near, far] = [
    await Copier.mount(origin.cluster.named('mds-1')),
    await Copier.mount(destination.cluster.named('mds-1')),
  ];
  const bytes = BigInt(FILE_MIB * 2 ** 20);
  const source = await near.create('source', bytes);
  const rateOf = async (copier: Copier): Promise<number> => {
    const target = await copier.create('target');
    await output(['sync']);
    await origin.warmMemory(FILE_MIB);
    const startedAtMs = performance.now();
    await copier.copy(near, source, target, bytes);
    const seconds = (performance.now() - startedAtMs) / 1000;
    await copier.checkAndRemove('target', target, bytes);
    return FILE_MIB / seconds;
  };
  const copies: Copies = { throughClient: [throughClient], betweenClusters: [], inCluster: [] };
  for (let round = 0; round < ROUNDS; round++) {
    copies.betweenClusters.push(await rateOf(far));
    copies.inCluster.push(await rateOf(near));
    console.error(JSON.stringify(copies));
  }
  return copies;
}

/** The best that a client could do: it reads from one cluster and writes to the other at once, with neither waiting. */
async function copyThroughClient(origin: Testbed, destination: Testbed, { linkMbit }: Options): Promise<number> {
  const client = await Host.create();
  await client.limit(linkMbit);
  const shape = ['-c', 1, '-d', 2];
  await output(origin.load('through', 'write', ...shape));
  const loads = [origin.load('through', 'read', ...shape), destination.load('through', 'write', ...shape)];
  const results: Measurement[] = await Promise.all(loads.map((load) => output(client.command(load)).then(JSON.parse)));
  return Math.min(...results.map(({ mib_per_s }) => mib_per_s));
}

export function copiesTable(copies: Copies): string {
  const median = (rates: readonly number[]): number => rates.toSorted((a, b) => a - b)[rates.length >> 1] as number;
  const titles = {
    throughClient: 'Through a client',
    betweenClusters: 'COPY between clusters',
    inCluster: 'COPY inside a cluster',
  };
  const rows = (Object.keys(titles) as (keyof Copies)[]).map((name) => [
    titles[name],
    median(copies[name]).toFixed(0),
    `${Math.min(...copies[name]).toFixed(0)} to ${Math.max(...copies[name]).toFixed(0)}`,
    `${(median(copies[name]) / median(copies.throughClient)).toFixed(1)}×`,
  ]);
  return markdownTable(['Copy', 'MiB/s', 'Range', 'Gain'], rows);
}
