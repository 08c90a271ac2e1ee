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

interface Usage {
  count: number;
  readonly errors: Record<string, number>;
  readonly durations: Histogram;
}

/** What a server has been asked. It is on the path of every request, so it only adds to arrays. */
export class NfsStatistics {
  private readonly operations = new Float64Array(NUMBERS);
  private readonly errors = NAMES.map((): Partial<Record<Status, number>> => ({}));
  private readonly durations = NAMES.map(() => new Histogram());

  /** Those of NFSv3 and its companions, by name. */
  private readonly procedures = new Map<string, Usage>();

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

  /** For a call that is not a COMPOUND. */
  called(procedure: string, durationMs: number): void {
    const usage = this.usageOf(procedure);
    usage.count++;
    usage.durations.observe(durationMs);
  }

  /** For such a call that has failed, beside `called`. */
  refused(procedure: string, status: string): void {
    const { errors } = this.usageOf(procedure);
    errors[status] = (errors[status] ?? 0) + 1;
  }

  private usageOf(procedure: string): Usage {
    const usage = this.procedures.get(procedure) ?? { count: 0, errors: {}, durations: new Histogram() };
    this.procedures.set(procedure, usage);
    return usage;
  }

  report(scrape: Scrape): void {
    const operations = NAMES.map((name, number) => {
      const usage = { count: this.operations[number], errors: this.errors[number], durations: this.durations[number] };
      return [name, usage as Usage] as const;
    }).filter(([name, { count }]) => count > 0 || WATCHED_OPERATIONS.includes(name as OperationName));
    const each = <Part extends keyof Usage>(part: Part): [Labels, Usage[Part]][] =>
      [...operations, ...this.procedures].map(([operation, usage]) => [{ operation }, usage[part]]);
    scrape.counter('weft_nfs_operations_total', 'NFS operations, failed or not.', each('count'));
    scrape.counter(
      'weft_nfs_errors_total',
      'NFS operations that failed. Many statuses, such as NOENT, are routine.',
      each('errors').flatMap(([labels, errors]) =>
        by('status', errors).map(([status, count]) => [{ ...labels, ...status }, count] as const),
      ),
    );
    scrape.histogram(
      'weft_nfs_request_duration_seconds',
      'From the start of a COMPOUND to its reply, by its main operation.',
      each('durations').filter(([, { count }]) => count > 0),
    );
  }
}
