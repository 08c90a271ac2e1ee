import { markdownTable } from '../report.ts';
import type { Pause } from './measure.ts';

export interface Row {
  readonly scenario: string;
  readonly kernel: string;
  readonly rounds: readonly Pause[];
}

function range(values: readonly number[], digits: number): string {
  return [...new Set([Math.min(...values), Math.max(...values)].map((value) => value.toFixed(digits)))].join(' to ');
}

/** Each cell is the range over the rounds. */
export function pausesTable(rows: readonly Row[]): string {
  const cells = rows.map(({ scenario, kernel, rounds }) => [
    rounds.every(({ hasEnded }) => hasEnded) ? scenario : `${scenario} (still stalled)`,
    kernel,
    ...(['write', 'read', 'create'] as const).map((activity) =>
      range(
        rounds.map(({ gapSeconds }) => gapSeconds[activity]),
        1,
      ),
    ),
    range(
      rounds.map(({ connectionAttempts }) => connectionAttempts),
      0,
    ),
  ]);
  return markdownTable(['Scenario', 'Linux', 'Writer, s', 'Reader, s', 'New files, s', 'Connects'], cells);
}
