import { markdownTable } from '../report.ts';
import type { Options } from './options.ts';
import { administer, MOVE_TIMEOUT_MS, Testbed } from './testbed.ts';

export interface Throughput {
  readonly servers: number;
  readonly copies: number;
  /** Of the files that were written before the cluster grew. */
  readonly readMiBPerSecond: number;
  /** Of new files, with their COMMIT. */
  readonly writeMiBPerSecond: number;
}

/** One cluster grows through every size, and is then given a second copy. */
export async function measureThroughput(options: Options): Promise<Throughput[]> {
  const [first = 1, ...later] = options.servers;
  const testbed = await Testbed.start(first, options);
  const rows: Throughput[] = [];
  const measure = async (copies: number, newFiles: string): Promise<void> => {
    const writeMiBPerSecond = await testbed.transfer(newFiles, 'write');
    const readMiBPerSecond = await testbed.transfer('old', 'read');
    if (newFiles !== 'old') await testbed.remove(newFiles);
    rows.push({ servers: testbed.cluster.all('ds').length, copies, readMiBPerSecond, writeMiBPerSecond });
    console.error(JSON.stringify(rows.at(-1)));
  };

  await measure(1, 'old');
  for (const servers of later) {
    await testbed.growTo(servers);
    await measure(1, 'new');
  }
  await administer(testbed.cluster, 'replicas', 2);
  await testbed.cluster.until(({ health }) => health === 'ok', MOVE_TIMEOUT_MS);
  await measure(2, 'new');
  return rows;
}

export function throughputTable(rows: readonly Throughput[]): string {
  const cells = (row: Throughput, rate: 'readMiBPerSecond' | 'writeMiBPerSecond') => [
    row[rate].toFixed(1),
    `${(row[rate] / (rows[0] ?? row)[rate]).toFixed(2)}×`,
  ];
  return markdownTable(
    ['Servers', 'Copies', 'Old files read, MiB/s', 'Gain', 'New files written, MiB/s', 'Gain'],
    rows.map((row) => [
      `${row.servers}`,
      `${row.copies}`,
      ...cells(row, 'readMiBPerSecond'),
      ...cells(row, 'writeMiBPerSecond'),
    ]),
  );
}
