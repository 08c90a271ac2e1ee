import type { Measurement } from './load.ts';

/** One phase of one round. */
export interface Pair {
  readonly weft: Measurement;
  readonly ganesha: Measurement;
}

const isSequential = ({ phase }: Measurement) => phase === 'write' || phase === 'read';
const rate = (measurement: Measurement) => (isSequential(measurement) ? measurement.mib_per_s : measurement.ops_per_s);
const ratio = ({ weft, ganesha }: Pair) => rate(weft) / rate(ganesha);

function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] ?? 0) + (sorted[Math.ceil(middle)] ?? 0)) / 2;
}

export function describeRound(pairs: readonly Pair[]): string {
  return pairs.map((pair) => `${pair.weft.phase} ${ratio(pair).toFixed(2)}`).join(', ');
}

/** A Markdown table. Each ratio is taken within its round, so that a machine whose speed drifts favours neither. */
export function mediansTable(rounds: readonly (readonly Pair[])[]): string {
  const rows = (rounds[0] ?? []).map(({ weft: first }) => {
    const pairs = rounds.flat().filter(({ weft }) => weft.phase === first.phase);
    const ratios = pairs.map(ratio);
    const medianRate = (server: keyof Pair) => Math.round(median(pairs.map((pair) => rate(pair[server]))));
    const medianCpu = (server: keyof Pair) => median(pairs.map((pair) => pair[server].server_cpu_s));
    return [
      `${first.phase}, ${isSequential(first) ? 'MiB/s' : 'ops/s'}`,
      medianRate('weft').toLocaleString('en-US'),
      medianRate('ganesha').toLocaleString('en-US'),
      median(ratios).toFixed(2),
      `${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)}`,
      medianCpu('weft').toFixed(2),
      medianCpu('ganesha').toFixed(2),
    ];
  });
  return markdownTable(['Phase', 'Weft', 'Ganesha', 'Ratio', 'Range', 'Weft CPU s', 'Ganesha CPU s'], rows);
}

export function memoryTable(peaksMiB: Readonly<Record<string, number>>): string {
  const rows = Object.entries(peaksMiB).map(([name, peak]) => [name, `${peak}`]);
  return markdownTable(['Process', 'Peak RssAnon, MiB'], rows);
}

/** The first column is text, and the others are numbers. */
export function markdownTable(header: readonly string[], rows: readonly (readonly string[])[]): string {
  const widths = header.map((title, column) => Math.max(title.length, ...rows.map((row) => row[column]?.length ?? 0)));
  const rule = widths.map((width, column) => (column === 0 ? '-' : ':').padStart(width, '-'));
  const align = (cell: string, column: number) => cell[column === 0 ? 'padEnd' : 'padStart'](widths[column] ?? 0);
  return [header, rule, ...rows].map((row) => `| ${row.map(align).join(' | ')} |`).join('\n');
}
