import { andThen, type Eventually, FairCache, ignore } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { Call, Channel } from './call.ts';

const KEPT_REPLIES = 32_768;
const LARGEST_REPLY_BYTES = 2048;
const CHECKED_BYTES = 256;
/** Linux sends a call again after a minute, and then after two more. */
const LIFE_MS = 240_000;

/** It outlives its connection, and must not keep that in memory. */
interface Source {
  readonly port: number;
  readonly channel: WeakRef<Channel>;
}

interface Entry {
  readonly source: Source;
  readonly atMs: number;
  /** Undefined for a call that may be run again. */
  readonly reply: Eventually<Bytes | undefined>;
}

/** Answers a call that is sent again as it was answered the first time, for protocols without sessions (RFC 1813 §4.5). */
export class ReplayCache {
  private readonly entries = new FairCache<Entry>(KEPT_REPLIES);
  private readonly sources = new WeakMap<Channel, Source>();

  /** `run` writes the reply, and says whether running the call again could do harm. */
  serve(call: Call<Channel>, run: () => Eventually<boolean>): Eventually<void> {
    const { connection, xid, procedure, args, credential, principal } = call;
    // A reply that was encrypted must not be had again in the clear.
    const caller = principal === undefined ? credential?.uid : `${call.flavor} ${principal}`;
    const key = [xid, procedure, caller, args.remaining, call.checksum(CHECKED_BYTES)].join(' ');
    const known = this.entries.get(connection.remote.host, key);
    if (!known || !isRepeatedBy(known, connection)) return this.first(key, call, run);
    return andThen(known.reply, (reply) => (reply === undefined ? this.serve(call, run) : call.reply.bytes(reply)));
  }

  private first(
    key: string,
    { reply: writer, connection }: Call<Channel>,
    run: () => Eventually<boolean>,
  ): Eventually<void> {
    const mark = writer.mark();
    const { host, port } = connection.remote;
    const source = this.sources.get(connection) ?? { port, channel: new WeakRef(connection) };
    this.sources.set(connection, source);
    const atMs = performance.now();
    const finish = (mustKeep: boolean): Bytes | undefined => {
      const reply = mustKeep && writer.length <= LARGEST_REPLY_BYTES ? writer.toBytes(mark) : undefined;
      if (reply === undefined) this.entries.delete(host, key);
      else this.entries.set(host, key, { source, atMs, reply });
      return reply;
    };
    const running = andThen(run(), finish);
    if (!(running instanceof Promise)) return undefined;
    this.entries.set(host, key, { source, atMs, reply: running.catch(() => finish(false)) });
    return running.then(ignore);
  }
}

/** Two clients behind one address have connections that are open at the same time. */
function isRepeatedBy({ source: { port, channel }, atMs }: Entry, { remote }: Channel): boolean {
  return performance.now() - atMs < LIFE_MS && (port === remote.port || channel.deref()?.isClosed !== false);
}
