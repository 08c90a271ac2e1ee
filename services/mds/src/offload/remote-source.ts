import { randomUUID } from 'node:crypto';
import type { FillSource } from '@weft/cluster';
import {
  ALL_ONES,
  attributeMask,
  hasStatus,
  type NetworkLocation,
  NfsError,
  type Stateid,
  unpackAttributes,
} from '@weft/nfs';
import { Layout, op, Session } from '@weft/nfs-client';
import type { User } from '@weft/rpc';
import { type Endpoint, errorMessage, formatEndpoint, ignore, maxOf, minOf } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { CopyPeers } from './copy-peers.ts';
import type { Source } from './source.ts';

const RENEWAL_MS = 5000;
const FAILURES_ALLOWED = 4;

/** What the client has been given by the source, for this server to present there. */
export interface ForeignFile {
  readonly filehandle: Bytes;
  readonly stateid: Stateid;
  readonly start: bigint;
  readonly user: User;
}

/**
 * A file on another server. This server only asks about it; the data servers read it. From another Weft cluster they
 * read by a layout, each from its counterpart, and otherwise all from the one address.
 */
export class RemoteSource implements Source {
  readonly start: bigint;
  readonly server: string;
  size = 0n;
  private layout: Layout | undefined;
  private renewingLayout: Promise<void> | undefined;
  /** Those of its data servers that have failed, or may not be used. Their part comes through its metadata server. */
  private readonly shunned = new Map<string, number>();
  private readonly renewal: NodeJS.Timeout;

  private constructor(
    private readonly session: Session,
    private readonly endpoint: Endpoint,
    private readonly foreign: ForeignFile,
    private readonly peers: CopyPeers,
  ) {
    this.start = foreign.start;
    this.server = formatEndpoint(endpoint);
    this.renewal = setInterval(() => session.call().catch(ignore), RENEWAL_MS).unref();
  }

  /** OFFLOAD_DENIED, on which a client copies by itself, is the answer whenever no server can be used. */
  static async open(
    locations: readonly NetworkLocation[],
    foreign: ForeignFile,
    peers: CopyPeers,
  ): Promise<RemoteSource> {
    for (const endpoint of await peers.resolve(locations)) {
      let source: RemoteSource | undefined;
      try {
        const session = await Session.open(endpoint, {
          owner: `weft copy ${randomUUID()}`,
          credential: foreign.user,
          minorVersion: 2,
        });
        source = new RemoteSource(session, endpoint, foreign, peers);
        await source.examine();
        return source;
      } catch (error) {
        source?.close();
        if (hasStatus(error, 'STALE', 'WRONG_TYPE', 'DELAY')) throw error;
        peers.warn(
          { address: formatEndpoint(endpoint), cause: errorMessage(error) },
          'cannot use the source of a copy',
        );
      }
    }
    throw new NfsError('OFFLOAD_DENIED');
  }

  roomAt(offset: bigint): number {
    return this.layout?.locate(offset).room ?? Number.POSITIVE_INFINITY;
  }

  async locate(offset: bigint): Promise<FillSource> {
    await this.renewingLayout;
    const { filehandle, stateid, user } = this.foreign;
    const file = { kind: 'remote', offset, filehandle, user } as const;
    const server = this.layout?.locate(offset).server;
    if (!server || this.isShunned(server) || !this.peers.allows(server)) return { ...file, ...this.endpoint, stateid };
    return { ...file, ...server, stateid: { ...stateid, seqid: 0 } };
  }

  /** A server that cannot seek only costs the time of reading its holes. */
  async nextData(offset: bigint, end: bigint): Promise<bigint> {
    const { foreign, session } = this;
    const seek = op.SEEK({ stateid: foreign.stateid, offset, what: 'data' });
    const found = await session.call(op.PUTFH(foreign), seek).then(
      ([, result]) => (result.eof && result.offset <= offset ? end : result.offset),
      (error) => (hasStatus(error, 'NXIO') ? end : offset),
    );
    return minOf(maxOf(found, offset), end);
  }

  mayRecover(error: NfsError, located: FillSource): boolean {
    if (located.kind !== 'remote' || error.status !== 'OFFLOAD_DENIED') return false;
    const address = formatEndpoint(located);
    if (address === this.server) return false;
    this.shunned.set(address, (this.shunned.get(address) ?? 0) + 1);
    this.renewingLayout ??= this.fetchLayout().finally(() => {
      this.renewingLayout = undefined;
    });
    return true;
  }

  close(): void {
    const { session, layout, foreign } = this;
    clearInterval(this.renewal);
    const scope =
      layout && ({ kind: 'file', offset: 0n, length: ALL_ONES, stateid: layout.stateid, body: '' } as const);
    const returning =
      scope &&
      session.call(op.PUTFH(foreign), op.LAYOUTRETURN({ reclaim: false, type: 'files', ioMode: 'any', scope }));
    void Promise.resolve(returning)
      .catch(ignore)
      .then(() => session.close());
  }

  /** A layout that has only gone out of date costs each piece under way one failure. */
  private isShunned(server: Endpoint): boolean {
    return (this.shunned.get(formatEndpoint(server)) ?? 0) > FAILURES_ALLOWED;
  }

  private async examine(): Promise<void> {
    const { session, foreign } = this;
    await session.call(op.RECLAIM_COMPLETE({ oneFileSystem: false }));
    const [, packed] = await session.call(op.PUTFH(foreign), op.GETATTR({ mask: attributeMask('type', 'size') }));
    const { type, size = 0n } = unpackAttributes(packed);
    if (type !== 'file') throw new NfsError('WRONG_TYPE');
    this.size = size;
    if (session.server.serverScope.startsWith('weft ')) await this.fetchLayout();
  }

  private async fetchLayout(): Promise<void> {
    const { filehandle, stateid } = this.foreign;
    this.layout = await Layout.get(this.session, filehandle, stateid, 'read').catch(() => this.layout);
  }
}
