import { expect } from 'vitest';
import { type Cluster, WEFT } from './cluster.ts';
import { eventually } from './eventually.ts';
import type { TestNats } from './nats.ts';
import { TestProcess } from './process.ts';

/** A line of `weft events --json`, as docs/events.md describes it. */
export interface PrintedEvent {
  readonly id: string;
  readonly previous: string | null;
  readonly position: string;
  readonly type: string;
  readonly path?: string;
  readonly from?: { readonly path: string };
  readonly reason?: string;
}

function eventsIn(output: string): PrintedEvent[] {
  const wholeLines = output.split('\n').slice(0, -1);
  return wholeLines.map((line) => JSON.parse(line));
}

/** Such as `renamed /old /new` or `gap overflow`. */
export function summary({ type, from, path, reason }: PrintedEvent): string {
  return [type, from?.path, path ?? reason].filter(Boolean).join(' ');
}

/** Runs `weft events` to the end of the stream, with NATS found through control. */
export async function storedEvents(cluster: Cluster, ...args: string[]): Promise<PrintedEvent[]> {
  const { code, stdout, stderr } = await cluster.weft('events', '--json', '--until-end', ...args);
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  return eventsIn(stdout);
}

/** A running `weft events`, which is given nothing but NATS. */
export class EventReader {
  private taken = 0;

  private constructor(readonly process: TestProcess) {}

  static async start(nats: TestNats, ...args: string[]): Promise<EventReader> {
    const process = TestProcess.serve('events', [...WEFT, 'events', '--json', '--nats', nats.url, ...args]);
    await process.until(() => process.stderr.includes('following'));
    return new EventReader(process);
  }

  get all(): PrintedEvent[] {
    return eventsIn(this.process.stdout);
  }

  /** Waits for the event whose summary is `last`, and gives those up to it that no earlier call gave. */
  async upTo(last: string): Promise<PrintedEvent[]> {
    const start = this.taken;
    const count = await eventually(() => this.all.slice(start).map(summary).indexOf(last) + 1).catch((cause) => {
      throw new Error(`no event is '${last}'`, { cause });
    });
    this.taken += count;
    return this.all.slice(start, this.taken);
  }

  /** The next events are exactly these. */
  async expectNext(...summaries: string[]): Promise<PrintedEvent[]> {
    const events = await this.upTo(summaries.at(-1) as string);
    expect(events.map(summary)).toEqual(summaries);
    return events;
  }
}
