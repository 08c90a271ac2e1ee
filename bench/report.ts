import { availableParallelism, cpus, release } from 'node:os';

export const MACHINE = `${availableParallelism()} cores of ${cpus()[0]?.model}, Linux ${release()}, Node ${process.version}`;

/** What one part of a benchmark has found. */
export interface Report {
  /** For `--json`. */
  readonly figures: object;
  readonly tables: readonly string[];
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] ?? 0) + (sorted[Math.ceil(middle)] ?? 0)) / 2;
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
