import { checkFormatVersion, deferred, ignore } from '@weft/runtime';
import { type Bytes, Reader, Writer } from '@weft/xdr';
import { entryEvents, FORMAT_VERSION, journalEntry, type NotedEvent } from './schema.ts';

/** Encoded records by key. Undefined deletes the key. */
export type Writes = Map<Bytes, Bytes | undefined>;

/** More than the framing of one write or path, and than any event without its paths. */
const WRITE_OVERHEAD_BYTES = 20;
const EVENT_BYTES = 640;

/** The changes that become one journal entry. */
export class Batch {
  readonly writes: Writes = new Map();
  readonly durable = deferred();
  /** No less than the size of the entry. */
  boundBytes = 0;
  private readonly events: NotedEvent[] = [];

  constructor(readonly index: number) {
    this.durable.promise.catch(ignore);
  }

  note(noted: NotedEvent): void {
    this.events.push(noted);
    this.boundBytes += EVENT_BYTES;
    for (const path of noted.circumstances?.paths ?? []) this.boundBytes += path.length + WRITE_OVERHEAD_BYTES;
  }

  write(key: Bytes, value: Bytes | undefined): void {
    this.writes.set(key, value);
    this.boundBytes += key.length + (value?.length ?? 0) + WRITE_OVERHEAD_BYTES;
  }

  encode(): Buffer {
    const writer = new Writer(Math.ceil(this.boundBytes / 2));
    writer.u32(FORMAT_VERSION);
    journalEntry.encode(writer, {
      events: this.events,
      writes: Array.from(this.writes, ([key, value]) => ({ key, value })),
    });
    return writer.toBuffer();
  }
}

export function decodeEntry(entry: Buffer): ReturnType<typeof journalEntry.decode> {
  return journalEntry.decode(pastVersion(entry));
}

export function decodeEvents(entry: Buffer): readonly NotedEvent[] {
  return entryEvents.decode(pastVersion(entry));
}

function pastVersion(entry: Buffer): Reader {
  const reader = new Reader(entry);
  checkFormatVersion('the journal', reader.u32(), FORMAT_VERSION);
  return reader;
}
