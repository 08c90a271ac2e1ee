import { type FillSource, keptIn, type PeerArgs, type PeerResult } from '@weft/cluster';
import { endOfSegment, NfsError, type Result, type Segment } from '@weft/nfs';
import { MAX_PAYLOAD_BYTES, NoReply } from '@weft/rpc';
import { minOf } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { CopyParts } from '../copies/parts.ts';
import type { DataPath } from '../data-path.ts';
import type { Io } from '../permits.ts';
import type { RangePath } from '../range-path.ts';
import { drawBlocks } from './pattern.ts';
import type { RemoteReader } from './remote-reader.ts';

/** Carries out one piece of a COPY or a WRITE_SAME: it fetches the bytes, and writes them as a client's would be. */
export class Filler {
  /** By where they came from. */
  readonly copiedBytes = { own: 0, peers: 0, remote: 0 };

  constructor(
    private readonly parts: Pick<CopyParts, 'peers' | 'holdings'>,
    private readonly data: DataPath,
    private readonly ranges: RangePath,
    private readonly remote: RemoteReader,
  ) {}

  async fill(io: Io, { offset, count, isBlank, source }: PeerArgs<'FILL'>): Promise<PeerResult<'FILL'>> {
    const buffer = io.call.borrow(Math.min(count, MAX_PAYLOAD_BYTES));
    const end = offset + BigInt(count);
    const shift = source.offset - offset;
    const verifiers = new Set<Bytes>();
    let dataBytes = 0;
    let at = offset;

    const put = async (segment: Segment): Promise<void> => {
      const start = segment.offset - shift;
      const upTo = minOf(endOfSegment(segment) - shift, end);
      // A server may describe more than it was asked for, but must leave nothing out.
      if (start > at) throw new NfsError('IO');
      if (segment.kind === 'hole' && upTo > at) {
        if (!isBlank) await this.ranges.edit(io, 'punch', { start: at, end: upTo });
        at = upTo;
      }
      while (segment.kind === 'data' && at < upTo) {
        const data = segment.data.subarray(Number(at - start), Number(upTo - start));
        const written = await this.data.write(io, { offset: at, stability: 'unstable', data });
        verifiers.add(written.verifier);
        at += BigInt(written.count);
        dataBytes += written.count;
      }
    };

    while (at < end) {
      const before = at;
      const { eof, segments } = await this.fetch(io, source, at + shift, buffer.subarray(0, Number(end - at)));
      for (const segment of segments) await put(segment);
      if (eof) break;
      if (at === before) throw new NfsError('IO');
    }
    // If a copy has restarted meanwhile, the piece is made again.
    if (dataBytes > 0 && verifiers.add((await this.data.commit(io.file)).verifier).size > 1)
      throw new NfsError('DELAY');
    if (source.kind !== 'blocks') this.copiedBytes[this.originOf(source)] += dataBytes;
    return { count: Number(at - offset), dataBytes };
  }

  private async fetch({ call }: Io, source: FillSource, offset: bigint, into: Buffer): Promise<Result<'READ_PLUS'>> {
    if (call.connection.isClosed) throw new NfsError('PNFS_NO_LAYOUT');
    if (source.kind === 'remote') return this.remote.read(source, offset, into.length);
    if (source.kind === 'blocks') {
      drawBlocks(source.blocks, offset, into);
      return { eof: false, segments: [{ kind: 'data', offset, data: into }] };
    }
    const { server, attachment, file } = source;
    if (this.originOf(source) === 'own')
      return this.ranges.read({ call, file, requester: { kind: 'mds', attachment } }, offset, into);
    return this.parts.peers
      .call(server, 'READ_PLUS', { attachment, file, offset, count: into.length }, keptIn(into))
      .catch((error) => Promise.reject(error instanceof NoReply ? new NfsError('DELAY') : error));
  }

  private originOf(source: Exclude<FillSource, { kind: 'blocks' }>): keyof Filler['copiedBytes'] {
    if (source.kind === 'remote') return 'remote';
    return source.server === this.parts.holdings.name ? 'own' : 'peers';
  }
}
