/** Carries measured costs on to a cluster that is larger than any that was run. */
import { markdownTable } from '../report.ts';
import type { Costs } from './costs.ts';

const SERVERS = 60;
const CLIENTS = 1000;
/** Linux renews after two thirds of the default lease. */
const RENEWAL_SECONDS = 60;

type Measure = Exclude<keyof Costs, 'servers'>;

/** `line` is fitted by least squares. `square` and `flat` start from the largest cluster that was measured. */
const MEASURES: Record<Measure, { readonly title: string; readonly growth: 'flat' | 'line' | 'square' }> = {
  heartbeatBytes: { title: 'Idle: heartbeats of one data server, bytes/s', growth: 'flat' },
  pingBytes: { title: 'Idle: pings of one data server, bytes/s', growth: 'line' },
  describeBytes: { title: 'Idle: control asks the mds, bytes/s', growth: 'line' },
  mapReadBytes: { title: 'Idle: control reads the map, bytes/s', growth: 'line' },
  mapBytes: { title: 'The map in etcd, bytes', growth: 'line' },
  dataServerCpuMs: { title: 'Idle: one data server, CPU ms/s', growth: 'line' },
  controlCpuMs: { title: 'Idle: control, CPU ms/s', growth: 'line' },
  etcdCpuMs: { title: 'Idle: etcd, CPU ms/s', growth: 'line' },
  mdsCpuMs: { title: 'Idle: mds, CPU ms/s', growth: 'line' },
  renewalMs: { title: 'mds ms: a lease renewed', growth: 'flat' },
  smallFileMs: { title: 'mds ms: a small file created and written', growth: 'flat' },
  wideReadMs: { title: 'mds ms: a file read at every server', growth: 'line' },
  wideWriteMs: { title: 'mds ms: a file written at every server', growth: 'line' },
  // Every server is sent the map, which grows with their number.
  mapChangeMs: { title: 'mds ms: a drain, without clients', growth: 'square' },
  recallMs: { title: 'mds ms: more for each client with a file open', growth: 'line' },
};
const NAMES = Object.keys(MEASURES) as Measure[];

export type Model = ReturnType<typeof modelOf>;

export function modelOf(measured: readonly Costs[], linkMbit: number) {
  const costs = Object.fromEntries(NAMES.map((name) => [name, extrapolate(measured, name)])) as Record<Measure, number>;
  const idleMdsMs = costs.mdsCpuMs + (CLIENTS * costs.renewalMs) / RENEWAL_SECONDS;
  // The mds does its work on one thread.
  const spareMs = 1000 - idleMdsMs;
  const linksMiBPerSecond = (SERVERS * linkMbit * 1e6) / 8 / 2 ** 20;
  return {
    costs,
    idleMdsMs,
    linksMiBPerSecond,
    smallFilesPerSecond: spareMs / costs.smallFileMs,
    wideReadsPerSecond: spareMs / costs.wideReadMs,
    wideWritesPerSecond: spareMs / costs.wideWriteMs,
    mapChangeSeconds: (costs.mapChangeMs + CLIENTS * costs.recallMs) / spareMs,
  };
}

function extrapolate(measured: readonly Costs[], name: Measure): number {
  const largest = measured.at(-1) as Costs;
  const { growth } = MEASURES[name];
  if (growth === 'flat') return largest[name];
  if (growth === 'square') return largest[name] * (SERVERS / largest.servers) ** 2;
  const mean = (of: (costs: Costs) => number) => measured.reduce((sum, costs) => sum + of(costs), 0) / measured.length;
  const [x, y] = [mean(({ servers }) => servers), mean((costs) => costs[name])];
  const slope = mean((costs) => (costs.servers - x) * (costs[name] - y)) / mean(({ servers }) => (servers - x) ** 2);
  // No cost falls as a cluster grows, so a falling line is noise.
  return y + Math.max(slope, 0) * (SERVERS - x);
}

const figure = (value: number): string => value.toLocaleString('en-US', { maximumSignificantDigits: 2 });

export function modelTables(measured: readonly Costs[], model: Model): string {
  const costs = markdownTable(
    ['Data servers', ...measured.map(({ servers }) => `${servers}`), `${SERVERS} (model)`, 'Growth'],
    NAMES.map((name) => [
      MEASURES[name].title,
      ...[...measured, model.costs].map((each) => figure(each[name])),
      MEASURES[name].growth,
    ]),
  );
  const ceiling = (title: string, perSecond: number) => [
    title,
    `${figure(perSecond)}/s`,
    `${figure(model.linksMiBPerSecond / perSecond)} MiB`,
  ];
  const limits = markdownTable(
    [`Model: ${SERVERS} servers and ${figure(CLIENTS)} clients`, 'The mds', 'File size that fills the links'],
    [
      ['Idle', `${figure(model.idleMdsMs / 10)}% of a core`, ''],
      ceiling('Small files created and written', model.smallFilesPerSecond),
      ceiling('Files read at every server', model.wideReadsPerSecond),
      ceiling('Files written at every server', model.wideWritesPerSecond),
      ['A drain, each client with a file open', `busy for ${figure(model.mapChangeSeconds)} s`, ''],
    ],
  );
  return `${costs}\n\n${limits}`;
}
