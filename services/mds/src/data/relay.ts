import {
  type FileId,
  keptIn,
  MAX_FILE_BYTES,
  type PeerArgs,
  type PeerProcedure,
  type PeerResult,
  type SlotId,
  serverNamed,
} from '@weft/cluster';
import { type Args, dataBytesIn, hasStatus, NfsError, type Result } from '@weft/nfs';
import type { ClusterKey } from '@weft/proto';
import { NoReply } from '@weft/rpc';
import { allDone, defined, ignore } from '@weft/runtime';
import { type Bytes, encodeToBytes, struct, u32 } from '@weft/xdr';
import type { DataServerLink, Lane } from './data-server-link.ts';
import type { DataServers } from './data-servers.ts';

const writeVerifier = struct({ epoch: u32, losses: u32 });

export interface StripedFile {
  readonly id: FileId;
  readonly firstSlot: SlotId;
}

/** The part of a transfer that lies in one stripe unit. */
interface Piece {
  readonly link: DataServerLink;
  readonly offset: bigint;
  readonly data: Buffer;
}

/** Does the I/O of clients that have no layout, over the peer channel. It caches nothing, so both paths show one file. */
export class Relay {
  readonly traffic = { readBytes: 0, writtenBytes: 0 };
  /** Counts the moments at which unstable writes may have been lost. */
  private losses = 0;
  private readonly verifiers = new WeakMap<DataServerLink, Bytes>();
  /** For each file, when each of its writes in flight can no longer land. */
  private readonly landing = new Map<FileId, Set<Promise<unknown>>>();

  constructor(
    private readonly servers: DataServers,
    private readonly epoch: number,
    private readonly key: ClusterKey,
  ) {
    // The server may have restarted, or taken over slots.
    servers.on('attach', () => this.losses++);
  }

  async read(file: StripedFile, offset: bigint, into: Buffer): Promise<Result<'READ'>> {
    const reads = this.split(file, offset, into).map(({ link, offset, data: room }) => {
      const args = { attachment: link.id, file: file.id, offset, count: room.length };
      return this.ask(link, 'READ', args, ({ eof, data }) => ({ eof, data: room.subarray(0, data.copy(room)) }));
    });
    let length = 0;
    let eof = false;
    for (const part of await allDone(reads)) {
      if (eof) break;
      length += part.data.length;
      eof = part.eof;
    }
    this.traffic.readBytes += length;
    return { eof, data: into.subarray(0, length) };
  }

  /** It stops at the end of the stripe unit. */
  async readPlus({ id, firstSlot }: StripedFile, offset: bigint, into: Buffer): Promise<Result<'READ_PLUS'>> {
    const link = this.servers.leaderOf(this.servers.striping.locate(firstSlot, offset).slot);
    const result = await this.ask(
      link,
      'READ_PLUS',
      { attachment: link.id, file: id, offset, count: into.length },
      keptIn(into),
    );
    this.traffic.readBytes += dataBytesIn(result.segments);
    return result;
  }

  async write(
    file: StripedFile,
    { offset, stability, data }: Omit<Args<'WRITE'>, 'stateid'>,
  ): Promise<Result<'WRITE'>> {
    if (offset + BigInt(data.length) > MAX_FILE_BYTES) throw new NfsError('FBIG');
    // Taken first: if a server restarts during the write, the COMMIT will not match.
    const { verifier } = this;
    const pieces = data.length === 0 ? [] : this.split(file, offset, data);
    const links = pieces.map(({ link }) => link);
    const writes = pieces.map(({ link, ...piece }) =>
      this.ask(link, 'WRITE', { attachment: link.id, file: file.id, stability, ...piece }).then((result) =>
        this.observe(link, result),
      ),
    );
    this.track(file.id, links, Promise.allSettled(writes));
    let count = 0;
    for (const [index, outcome] of (await Promise.allSettled(writes)).entries()) {
      if (outcome.status === 'rejected' && count === 0) throw outcome.reason;
      if (outcome.status === 'rejected') break;
      count += outcome.value.count;
      if (outcome.value.count < (pieces[index] as Piece).data.length) break;
    }
    this.traffic.writtenBytes += count;
    return { count, stability, verifier };
  }

  /** `size` must include every write that is to be committed. */
  async commit(file: StripedFile, size: bigint): Promise<Result<'COMMIT'>> {
    const links = this.servers.leadersOf(this.servers.striping.slotsBetween(file.firstSlot, 0n, size));
    const commits = links.map(async (link) =>
      this.observe(link, await this.ask(link, 'COMMIT', { attachment: link.id, file: file.id })),
    );
    await allDone(commits);
    return { verifier: this.verifier };
  }

  /**
   * Resolves when the writes now in flight on the file have landed or never will. Undefined when there are none.
   * They run under the metadata server's own grant, so revoking a client's does not stop them.
   */
  settled(file: FileId): Promise<unknown> | undefined {
    const writes = this.landing.get(file);
    return writes && Promise.all(writes);
  }

  /** Has `settled` wait for `work`. A call that got no answer can land for as long as its server has a lease. */
  track(file: FileId, links: readonly DataServerLink[], work: Promise<unknown>): void {
    const landed = work.catch(ignore).then(() => Promise.all(links.map((link) => link.isOpen || link.lapsed)));
    const writes = this.landing.get(file) ?? new Set();
    this.landing.set(file, writes.add(landed));
    void landed.then(() => {
      writes.delete(landed);
      if (writes.size === 0) this.landing.delete(file);
    });
  }

  /** It changes whenever that of any data server does. */
  get verifier(): Bytes {
    return encodeToBytes(writeVerifier, { epoch: this.epoch, losses: this.losses });
  }

  /** A data server's verifier also changes while it is attached: when one of its followers restarts. */
  private observe<T extends { verifier: Bytes }>(link: DataServerLink, result: T): T {
    if ((this.verifiers.get(link) ?? result.verifier) !== result.verifier) this.losses++;
    this.verifiers.set(link, result.verifier);
    return result;
  }

  /** There is always one piece at least. */
  private split({ firstSlot }: StripedFile, start: bigint, buffer: Buffer): Piece[] {
    const pieces: Piece[] = [];
    let at = 0;
    do {
      const offset = start + BigInt(at);
      const { slot, room } = this.servers.striping.locate(firstSlot, offset);
      pieces.push({ link: this.servers.leaderOf(slot), offset, data: buffer.subarray(at, at + room) });
      at += room;
    } while (at < buffer.length);
    return pieces;
  }

  /** A server that is away or that has no lease is a reason to try again, not a fault of the request. */
  async ask<Name extends PeerProcedure>(
    link: DataServerLink,
    procedure: Name,
    args: PeerArgs<Name>,
    keep?: (result: PeerResult<Name>) => PeerResult<Name>,
  ): Promise<PeerResult<Name>> {
    const { peerAddress } = defined(serverNamed(this.servers.map, link.name), 'a server of the map');
    try {
      return await (await link.peer(peerAddress, this.key, laneOf(args))).call(procedure, args, keep);
    } catch (error) {
      // The server may still hold the request. Ending the attachment that it quotes is what voids it.
      if (error instanceof NoReply) link.close('the peer channel broke');
      throw error instanceof NoReply || hasStatus(error, 'PNFS_NO_LAYOUT', 'PNFS_IO_HOLE')
        ? new NfsError('DELAY')
        : error;
    }
  }
}

function laneOf(args: PeerArgs<PeerProcedure>): Lane {
  if (!args || !('source' in args)) return 'io';
  return args.source.kind === 'remote' ? 'remoteCopies' : 'copies';
}
