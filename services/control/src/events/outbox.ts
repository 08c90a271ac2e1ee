import { isDeepStrictEqual } from 'node:util';
import { RecordType } from '@weft/cluster';
import { type Coordinator, type JournalBounds, JournalTrimmed } from '@weft/coordinator';
import type { Backlog, Happening } from '@weft/events';
import { type Facts, type News, NO_FACTS } from './facts.ts';

const OUTBOX_KEY = 'events/outbox';
/** Of JSON. The record is written whole with each change. */
export const MAX_WAITING_BYTES = 64 * 1024;

interface Contents {
  readonly facts: Facts;
  /** How many events there were before those that wait. */
  readonly trimmed: number;
  readonly waiting: readonly Happening[];
}

const outboxRecord = new RecordType<Contents>('the outbox of cluster events');

/**
 * The cluster events that wait for NATS, each an entry of its own, and the facts that they lead up to. One guarded
 * write changes both, so a change makes one event however many control replicas see it, and whichever of them dies.
 */
export class Outbox implements Backlog {
  latest = 0;

  constructor(private readonly coordinator: Coordinator) {}

  /** `observe` runs after the facts were read, so what it sees is never older. The entries up to `doneUpTo` can go. */
  async add(observe: (known: Facts) => Promise<News>, doneUpTo: number): Promise<void> {
    for (;;) {
      const { revision, ...contents } = await this.load();
      const { facts, changes } = await observe(contents.facts);
      if (isDeepStrictEqual(facts, contents.facts)) return;
      const time = new Date().toISOString();
      const all = [...contents.waiting, ...changes.map((change) => ({ time, ...change }))];
      const waiting = newestThatFit(all.slice(Math.max(0, doneUpTo - contents.trimmed)));
      const trimmed = contents.trimmed + all.length - waiting.length;
      if (!(await this.coordinator.swap(OUTBOX_KEY, revision, outboxRecord.encode({ facts, trimmed, waiting }))))
        continue;
      this.latest = Math.max(this.latest, trimmed + waiting.length);
      return;
    }
  }

  async bounds(): Promise<JournalBounds> {
    const { trimmed, waiting } = await this.load();
    return { trimmed, last: trimmed + waiting.length };
  }

  async *read(after: number): AsyncIterable<{ index: number; happenings: Happening[] }> {
    const { trimmed, waiting } = await this.load();
    if (after < trimmed) throw new JournalTrimmed(`cluster event ${after + 1} is gone`);
    yield* waiting.slice(after - trimmed).map((happening, at) => ({ index: after + 1 + at, happenings: [happening] }));
  }

  private async load(): Promise<Contents & { revision: number | undefined }> {
    const entry = await this.coordinator.get(OUTBOX_KEY);
    const contents = entry ? outboxRecord.decode(entry.value) : { facts: NO_FACTS, trimmed: 0, waiting: [] };
    this.latest = Math.max(this.latest, contents.trimmed + contents.waiting.length);
    return { ...contents, revision: entry?.revision };
  }
}

function newestThatFit(happenings: readonly Happening[]): readonly Happening[] {
  let bytes = 0;
  const tooOld = happenings.findLastIndex((happening) => {
    bytes += JSON.stringify(happening).length;
    return bytes > MAX_WAITING_BYTES;
  });
  return happenings.slice(tooOld + 1);
}
