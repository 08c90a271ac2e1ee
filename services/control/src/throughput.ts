import type { DescribeResponse, MetadataActivity } from '@weft/proto';

export const HISTORY_MS = 180_000;
const SAMPLE_MS = 2000;
/** After a longer time without a report, nothing is known of the rate. */
const GAP_MS = 3 * SAMPLE_MS;

type Counters = MetadataActivity['traffic'] | undefined;

/** Bytes a second. */
export interface Rate {
  readonly read: number;
  readonly written: number;
}

export interface Sample {
  readonly atMs: number;
  readonly followsGap: boolean;
  readonly throughMds: Rate;
  readonly dataServers: ReadonlyMap<string, Rate>;
}

/** The last few minutes of traffic, from the counters that the active metadata server reports. */
export class Throughput {
  private samples: Sample[] = [];
  private last: { readonly atMs: number; readonly description: DescribeResponse } | undefined;

  record(description: DescribeResponse, atMs: number): void {
    const { last } = this;
    if (last && atMs - last.atMs < SAMPLE_MS) return;
    this.last = { atMs, description };
    if (!last || atMs - last.atMs > GAP_MS) return;
    const seconds = (atMs - last.atMs) / 1000;
    const sample = {
      atMs,
      followsGap: this.samples.at(-1)?.atMs !== last.atMs,
      throughMds: rateOf(last.description.activity?.traffic, description.activity?.traffic, seconds),
      dataServers: new Map(
        Object.entries(description.dataServers).map(([name, { traffic }]) => [
          name,
          rateOf(last.description.dataServers[name]?.traffic, traffic, seconds),
        ]),
      ),
    };
    this.samples = [...this.history(atMs), sample];
  }

  history(nowMs: number): Sample[] {
    return this.samples.filter(({ atMs }) => nowMs - atMs <= HISTORY_MS);
  }

  current(nowMs: number): Sample | undefined {
    return this.samples.findLast(({ atMs }) => nowMs - atMs <= GAP_MS);
  }
}

/** A counter that has gone down belongs to a server that has restarted. One that is new says nothing yet. */
function rateOf(before: Counters, after: Counters, seconds: number): Rate {
  const rate = (counter: 'readBytes' | 'writtenBytes'): number => {
    if (!before || !after) return 0;
    const [from, to] = [Number(before[counter]), Number(after[counter])];
    return (to >= from ? to - from : to) / seconds;
  };
  return { read: rate('readBytes'), written: rate('writtenBytes') };
}

export function directRate({ dataServers }: Sample): Rate {
  const rates = [...dataServers.values()];
  return {
    read: rates.reduce((sum, { read }) => sum + read, 0),
    written: rates.reduce((sum, { written }) => sum + written, 0),
  };
}
