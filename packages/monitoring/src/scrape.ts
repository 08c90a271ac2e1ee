import { AggregatorRegistry, Registry } from 'prom-client';
import { type Histogram, LATENCY_BOUNDS_MS } from './histogram.ts';

export type Labels = Readonly<Record<string, string>>;

/** One series, or one for each set of labels. */
export type Series<T> = T | readonly (readonly [Labels, T])[];

interface Sample {
  readonly metricName?: string;
  readonly labels: Labels;
  readonly value: number;
}

/** A metric as prom-client passes it between processes. */
export interface Family {
  readonly name: string;
  readonly help: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  readonly aggregator: 'first';
  readonly values: readonly Sample[];
}

export const EXPOSITION_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

/** The text that Prometheus reads. Families of one name, from different servers, become one. */
export function exposition(families: readonly Family[]): Promise<string> {
  return AggregatorRegistry.aggregate([families]).metrics();
}

/** Takes down one server's figures at the moment that they are asked for. Between scrapes they are plain fields. */
export class Scrape {
  readonly families: Family[] = [];

  constructor(private readonly labels: Labels) {}

  counter(name: `${string}_total`, help: string, series: Series<number>): void {
    this.add({ name, help, type: 'counter' }, series, (value, labels) => [{ labels, value }]);
  }

  gauge(name: string, help: string, series: Series<number | boolean>): void {
    this.add({ name, help, type: 'gauge' }, series, (value, labels) => [{ labels, value: Number(value) }]);
  }

  /** A gauge that is 1 for the value that `label` has now, and 0 for the others. */
  choice(name: string, help: string, label: string, values: readonly string[], current: string): void {
    this.gauge(
      name,
      help,
      values.map((value) => [{ [label]: value }, value === current]),
    );
  }

  histogram(name: `${string}_seconds`, help: string, series: Series<Histogram>): void {
    this.add({ name, help, type: 'histogram' }, series, ({ counts, sumMs }, labels) => {
      let total = 0;
      const buckets = [...LATENCY_BOUNDS_MS.map((boundMs) => String(boundMs / 1000)), '+Inf'].map((le, bucket) => {
        total += counts[bucket] as number;
        return { metricName: `${name}_bucket`, labels: { ...labels, le }, value: total };
      });
      return [
        ...buckets,
        { metricName: `${name}_sum`, labels, value: sumMs / 1000 },
        { metricName: `${name}_count`, labels, value: total },
      ];
    });
  }

  private add<T>(
    description: Pick<Family, 'name' | 'help' | 'type'>,
    series: Series<T>,
    samplesOf: (value: T, labels: Labels) => Sample[],
  ): void {
    const all = (Array.isArray(series) ? series : [[{}, series]]) as readonly (readonly [Labels, T])[];
    const values = all.flatMap(([labels, value]) => samplesOf(value, { ...this.labels, ...labels }));
    this.families.push({ ...description, aggregator: 'first', values });
  }
}

/** The series of a record, with its keys as the values of `label`. */
export function by<T>(label: string, record: Readonly<Record<string, T>>): [Labels, T][] {
  return Object.entries(record).map(([value, each]) => [{ [label]: value }, each]);
}
