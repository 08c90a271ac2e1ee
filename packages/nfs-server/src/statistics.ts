import { by, Histogram, type Labels, type Scrape } from '@weft/monitoring';
import { LAST_OPERATION, OPERATIONS, type OperationName, type Status } from '@weft/nfs';

/** Stands for every number that has no name here, so that a client cannot make up labels. */
const OTHER = 0;
const NUMBERS = Math.max(...Object.values(LAST_OPERATION)) + 1;

/** Operations that mostly accompany another, from the least telling to the most. */
const COMPANIONS: readonly (readonly OperationName[])[] = [
  ['SEQUENCE'],
  ['PUTFH', 'PUTROOTFH', 'SAVEFH', 'RESTOREFH', 'GETFH'],
  ['GETATTR'],
  ['ACCESS'],
  ['LOOKUP', 'LAYOUTGET', 'LAYOUTCOMMIT', 'LAYOUTRETURN'],
];

/** Prometheus sees no increase in a series that is new, so the ones that alerts watch exist from the start. */
const WATCHED_OPERATIONS: readonly OperationName[] = ['READ', 'WRITE', 'COMMIT'];
const WATCHED_STATUSES: readonly Status[] = ['IO', 'NOSPC', 'SERVERFAULT'];

const NAMES: string[] = Array(NUMBERS).fill('OTHER');
const WEIGHTS = new Uint8Array(NUMBERS);
for (const [name, { number }] of Object.entries(OPERATIONS)) {
  NAMES[number] = name;
  const rank = COMPANIONS.findIndex((names) => names.includes(name as OperationName));
  WEIGHTS[number] = 1 + (rank < 0 ? COMPANIONS.length : rank);
}

/** Of two operations of a COMPOUND, the one that says more about what it is for. */
export function moreTelling(earlier: number, later: number): number {
  return (WEIGHTS[later] ?? 0) > (WEIGHTS[earlier] as number) ? later : earlier;
}

/** What a server has been asked. It is on the path of every request, so it only adds to arrays. */
export class NfsStatistics {
  private readonly operations = new Float64Array(NUMBERS);
  private readonly errors = NAMES.map((): Partial<Record<Status, number>> => ({}));
  private readonly durations = NAMES.map(() => new Histogram());

  constructor() {
    for (const name of WATCHED_OPERATIONS)
      this.errors[OPERATIONS[name].number] = Object.fromEntries(WATCHED_STATUSES.map((status) => [status, 0]));
  }

  succeeded(operation: number): void {
    (this.operations[operation] as number)++;
  }

  failed(operation: number, status: Status): void {
    const known = WEIGHTS[operation] ? operation : OTHER;
    const errors = this.errors[known] as Partial<Record<Status, number>>;
    (this.operations[known] as number)++;
    errors[status] = (errors[status] ?? 0) + 1;
  }

  answered(mainOperation: number, durationMs: number): void {
    (this.durations[mainOperation] as Histogram).observe(durationMs);
  }

  report(scrape: Scrape): void {
    const used = NAMES.map((operation, number) => ({ operation, number })).filter(
      ({ operation, number }) => this.operations[number] || WATCHED_OPERATIONS.includes(operation as OperationName),
    );
    const each = <T>(values: ArrayLike<T>): [Labels, T][] =>
      used.map(({ operation, number }) => [{ operation }, values[number] as T]);
    scrape.counter('weft_nfs_operations_total', 'NFS operations, failed or not.', each(this.operations));
    scrape.counter(
      'weft_nfs_errors_total',
      'NFS operations that failed. Many statuses, such as NOENT, are routine.',
      each(this.errors).flatMap(([labels, errors]) =>
        by('status', errors).map(([status, count]) => [{ ...labels, ...status }, count] as const),
      ),
    );
    scrape.histogram(
      'weft_nfs_request_duration_seconds',
      'From the start of a COMPOUND to its reply, by its main operation.',
      each(this.durations).filter(([, { count }]) => count > 0),
    );
  }
}
