import { ALL_ONES, type Stability, type Stateid } from '@weft/nfs';
import { MAX_PAYLOAD_BYTES } from '@weft/rpc';
import type { Endpoint } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { Layout } from './layout.ts';
import type { Session } from './session.ts';
import { op } from './steps.ts';

export interface Servers {
  readonly mds: Session;
  dataServer(endpoint: Endpoint): Promise<Session>;
}

/** Where a transfer goes, with what it has to present there. */
interface Route {
  readonly session: Session;
  readonly filehandle: Bytes;
  readonly stateid: Stateid;
  readonly room: number;
}

/** With a layout, all its I/O goes to data servers: it never falls back to the metadata server in silence. */
export class OpenFile {
  layout: Layout | undefined;
  /** The verifiers of the writes that each server has not committed. */
  private readonly uncommitted = new Map<Session, { filehandle: Bytes; verifiers: Set<Bytes> }>();

  constructor(
    private readonly servers: Servers,
    readonly filehandle: Bytes,
    public stateid: Stateid,
  ) {}

  async getLayout(ioMode: 'read' | 'readWrite'): Promise<Layout> {
    this.layout = await Layout.get(this.servers.mds, this.filehandle, this.stateid, ioMode);
    return this.layout;
  }

  async returnLayout(): Promise<void> {
    if (!this.layout) return;
    const scope = { kind: 'file', offset: 0n, length: ALL_ONES, stateid: this.layout.stateid, body: '' } as const;
    this.layout = undefined;
    await this.servers.mds.call(
      op.PUTFH(this),
      op.LAYOUTRETURN({ reclaim: false, type: 'files', ioMode: 'any', scope }),
    );
  }

  async write(start: bigint, bytes: Buffer, stability: Stability = 'unstable'): Promise<void> {
    for (let at = 0; at < bytes.length; ) {
      const offset = start + BigInt(at);
      const { session, filehandle, stateid, room } = await this.route(offset);
      const data = bytes.subarray(at, at + room);
      const [, written] = await session.call(op.PUTFH({ filehandle }), op.WRITE({ stateid, offset, stability, data }));
      if (written.count === 0) throw new Error('the server wrote nothing');
      if (written.stability === 'unstable') {
        const verifiers = this.uncommitted.get(session)?.verifiers ?? new Set();
        this.uncommitted.set(session, { filehandle, verifiers: verifiers.add(written.verifier) });
      }
      at += written.count;
    }
  }

  /** The result is shorter than `count` only at the end of the file. */
  async read(start: bigint, count: number): Promise<Buffer> {
    const parts: Buffer[] = [];
    for (let at = 0; at < count; ) {
      const offset = start + BigInt(at);
      const { session, filehandle, stateid, room } = await this.route(offset);
      const read = op.READ({ stateid, offset, count: Math.min(count - at, room) });
      const [, { data, eof }] = await session.call(op.PUTFH({ filehandle }), read);
      parts.push(data);
      at += data.length;
      if (eof) break;
      if (data.length === 0) throw new Error('the server read nothing');
    }
    return Buffer.concat(parts);
  }

  /** Rejects when a server may have lost writes, which the caller must then make again. */
  async commit(): Promise<void> {
    const uncommitted = [...this.uncommitted];
    this.uncommitted.clear();
    await Promise.all(
      uncommitted.map(async ([session, { filehandle, verifiers }]) => {
        const [, { verifier }] = await session.call(op.PUTFH({ filehandle }), op.COMMIT({ offset: 0n, count: 0 }));
        if (verifiers.add(verifier).size > 1) throw new Error('a server restarted before it had committed the writes');
      }),
    );
  }

  async close(): Promise<void> {
    await this.commit();
    await this.servers.mds.call(op.PUTFH(this), op.CLOSE({ seqid: 0, stateid: { ...this.stateid, seqid: 0 } }));
    this.layout = undefined;
  }

  private async route(offset: bigint): Promise<Route> {
    const { layout, servers } = this;
    const stateid = { ...this.stateid, seqid: 0 };
    if (!layout) return { session: servers.mds, filehandle: this.filehandle, stateid, room: MAX_PAYLOAD_BYTES };
    const { server, room } = layout.locate(offset);
    const session = await servers.dataServer(server);
    return { session, filehandle: layout.filehandle, stateid, room: Math.min(room, MAX_PAYLOAD_BYTES) };
  }
}
