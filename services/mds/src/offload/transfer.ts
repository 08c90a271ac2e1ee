import type { FileId, FillSource } from '@weft/cluster';
import { hasStatus, NfsError } from '@weft/nfs';
import { type Eventually, ignore, minOf, sleep } from '@weft/runtime';
import type { DataServers } from '../data/data-servers.ts';
import type { Ranges } from '../data/ranges.ts';
import type { Relay } from '../data/relay.ts';
import { loadInode } from '../namespace/inode.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import { inodes } from '../store/schema.ts';
import type { Source } from './source.ts';

/** A CLOSE and a cancellation wait for the pieces that are under way. */
const LARGEST_PIECE_BYTES = 4 * 1024 * 1024;
/** One for a server to fetch while it flushes another, and one more so that a slow neighbour does not idle it. */
const PIECES_A_SERVER = 3;
const MOST_PIECES = 96;
const RETRY_MS = 200;

export interface TransferParts {
  readonly store: MetadataStore;
  readonly servers: DataServers;
  readonly relay: Relay;
  readonly ranges: Ranges;
}

export interface TransferOrder {
  readonly source: Source;
  readonly file: FileId;
  readonly offset: bigint;
  readonly length: bigint;
  /** Bytes that the file already has are then replaced strictly in order. */
  readonly isConsecutive: boolean;
  /**
   * Starts a change if the client may still read the source and write the file. The check and the start are one step, so
   * whatever takes a right away later waits for the change.
   */
  asWriter<T>(start: () => Eventually<T>): Promise<T>;
}

export interface Pace {
  /** How much of the transfer to do. */
  readonly upTo: bigint;
  /** Once it aborts, no piece is begun or tried again. */
  readonly signal: AbortSignal;
  /** How long a piece waits for a server that is away. */
  readonly patienceMs: number;
}

/** Counted from the start of the transfer. */
interface Piece {
  readonly start: bigint;
  readonly end: bigint;
  readonly outcome: Promise<{ readonly count: bigint; readonly dataBytes: bigint }>;
}

/** Has the data servers fill a range of a file, many pieces at once. No byte of it passes through here. */
export class Transfer {
  /** This much, from the start, is durable on every copy. */
  done = 0n;
  /** It shrinks when the source turns out to end sooner. */
  length: bigint;
  /** How much of the range the file had at the start. The rest is known to be a hole. */
  private readonly overwritten: bigint;

  /** The file's size must be up to date. One that has gone is found out by the first piece. */
  constructor(
    private readonly parts: TransferParts,
    readonly order: TransferOrder,
  ) {
    this.length = order.length;
    this.overwritten = (parts.store.get(inodes, order.file)?.size ?? 0n) - order.offset;
  }

  /** Goes on from `done`. When it settles, nothing of it is still running. */
  async run(pace: Pace): Promise<void> {
    const { source, file, offset, asWriter } = this.order;
    const pieces: Piece[] = [];
    const limit = (): bigint => minOf(this.length, pace.upTo);
    let next = this.done;
    let soughtUpTo = next;
    const begin = (end: bigint, work: (start: bigint, end: bigint) => Piece['outcome']): void => {
      const start = next;
      const outcome = this.patiently(pace, () => work(start, end));
      outcome.catch(ignore);
      pieces.push({ start, end, outcome });
      next = end;
    };

    try {
      for (;;) {
        while (next < limit() && pieces.length < this.width && !pace.signal.aborted)
          begin(minOf(next + this.roomAt(next), limit()), (start, end) => this.fill(start, end));
        const [piece] = pieces;
        if (!piece || piece.start >= this.length) return;
        const { count, dataBytes } = await piece.outcome;
        pieces.shift();
        // No write tells of a hole, and the file must reach past it all the same.
        if (dataBytes < count) await asWriter(() => this.parts.ranges.noteChange(file, offset + piece.start + count));
        this.done = piece.start + count;
        if (this.done < piece.end) this.length = this.done;

        if (dataBytes > 0n || piece.start < soughtUpTo || next >= limit() || pace.signal.aborted) continue;
        const data = await this.patiently(pace, async () =>
          source.nextData(source.start + next, source.start + limit()),
        );
        soughtUpTo = data - source.start;
        if (soughtUpTo > next) begin(soughtUpTo, (start, end) => this.erase(start, end));
      }
    } finally {
      await Promise.allSettled(pieces.map(({ outcome }) => outcome));
      await this.parts.relay.settled(file);
      await this.parts.store.durable();
    }
  }

  private get width(): number {
    if (this.order.isConsecutive && this.done < this.overwritten) return 1;
    return Math.min(MOST_PIECES, PIECES_A_SERVER * Math.max(1, this.parts.servers.attached.length));
  }

  private roomAt(at: bigint): bigint {
    const { source } = this.order;
    return BigInt(Math.min(this.placeOf(at).room, source.roomAt(source.start + at), LARGEST_PIECE_BYTES));
  }

  private placeOf(at: bigint) {
    const { store, servers } = this.parts;
    return servers.striping.locate(loadInode(store, this.order.file).firstSlot, this.order.offset + at);
  }

  private async fill(start: bigint, end: bigint): Piece['outcome'] {
    const { source, asWriter } = this.order;
    const located = await source.locate(source.start + start);
    return asWriter(() => this.fillFrom(located, start, end));
  }

  private async fillFrom(located: FillSource, start: bigint, end: bigint): Piece['outcome'] {
    const { servers, relay } = this.parts;
    const { source, file, offset } = this.order;
    const link = servers.leaderOf(this.placeOf(start).slot);
    const piece = { offset: offset + start, count: Number(end - start), isBlank: start >= this.overwritten };
    const filling = relay.ask(link, 'FILL', { attachment: link.id, file, ...piece, source: located });
    for (const each of source.file === undefined ? [file] : [file, source.file]) relay.track(each, [link], filling);
    try {
      const { count, dataBytes } = await filling;
      return { count: BigInt(count), dataBytes: BigInt(dataBytes) };
    } catch (error) {
      throw error instanceof NfsError && source.mayRecover?.(error, located) ? new NfsError('DELAY') : error;
    }
  }

  private async erase(start: bigint, end: bigint): Piece['outcome'] {
    const { file, offset, asWriter } = this.order;
    if (start < this.overwritten) await asWriter(() => this.parts.ranges.punch(file, offset + start, offset + end));
    return { count: end - start, dataBytes: 0n };
  }

  private async patiently<T>({ signal, patienceMs }: Pace, attempt: () => Promise<T>): Promise<T> {
    for (const deadline = performance.now() + patienceMs; ; await sleep(RETRY_MS, signal)) {
      try {
        return await attempt();
      } catch (error) {
        if (!hasStatus(error, 'DELAY') || signal.aborted || performance.now() > deadline) throw error;
      }
    }
  }
}
