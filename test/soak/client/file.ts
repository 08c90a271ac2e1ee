import { type Args, hasStatus, packAttributes, SHARE, type Stability, type Stateid, WANT } from '@weft/nfs';
import { Layout, op, type Session, type Step } from '@weft/nfs-client';
import { allDone, defined, type Endpoint, sleep } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { Client, HeldState } from './client.ts';
import type { MdsSession } from './mds-link.ts';

export const UNIT_BYTES = 64 * 1024;
/** After a data server has failed, the file's I/O goes through the metadata server for this long. */
const SHUN_MS = 300;

/** A data server, or undefined for the metadata server. */
type Route = Endpoint | undefined;

export interface WriteOptions {
  readonly stability: Stability;
  readonly isDirect: boolean;
  /** How long the bytes stay uncommitted. */
  readonly lingerMs: number;
}

interface Piece {
  readonly offset: number;
  readonly data: Buffer;
}

/** What a server has taken of a piece. */
interface Receipt extends Piece {
  readonly route: Route;
  /** Undefined when it is durable. */
  readonly verifier: Bytes | undefined;
}

/** An open file. Like Linux, it goes to the metadata server when a data server fails, and writes again when a verifier changes. */
export class File implements HeldState {
  private static opens = 0;
  private readonly owner = `open ${File.opens++}`;
  private opened: Stateid | undefined;
  private layout: Layout | undefined;
  private shunnedUntilMs = 0;

  private constructor(
    readonly client: Client,
    public filehandle: Bytes,
  ) {}

  /** Creates it if it is missing. */
  static create(client: Client, directory: Bytes, name: Bytes): Promise<File> {
    const creation = { kind: 'unchecked', attributes: packAttributes({ mode: 0o644 }) } as const;
    return new File(client, directory).start({ kind: 'name', name }, creation);
  }

  static open(client: Client, filehandle: Bytes): Promise<File> {
    return new File(client, filehandle).start({ kind: 'handle' });
  }

  get stateid(): Stateid {
    return { ...defined(this.opened, 'the open'), seqid: 0 };
  }

  async reclaim(session: MdsSession): Promise<void> {
    await this.claim(session, { kind: 'previous', delegationType: 'none' });
    this.client.findings.checked.add('opens reclaimed');
  }

  forfeit(session: MdsSession): Promise<void> {
    return this.claim(session, { kind: 'handle' });
  }

  close(): Promise<void> {
    return this.client.withSession(async (session) => {
      if (this.client.held.delete(this))
        await session.call(op.PUTFH(this), op.CLOSE({ seqid: 0, stateid: this.stateid }));
    });
  }

  /** Resolves when the bytes are acknowledged as durable. */
  async write(start: number, bytes: Buffer, options: WriteOptions): Promise<void> {
    for (let pieces = split(start, bytes); pieces.length > 0; ) {
      const receipts = await allDone(pieces.map((piece) => this.send(piece, options)));
      await sleep(options.lingerMs);
      const unstable = receipts.flat().filter(({ verifier }) => verifier !== undefined);
      const routes = new Map(unstable.map(({ route }) => [route?.host, route]));
      const commits = [...routes].map(async ([host, route]) => [host, await this.commitAt(route)] as const);
      const verifiers = new Map(await allDone(commits));
      pieces = unstable.filter(({ route, verifier }) => verifiers.get(route?.host) !== verifier);
      if (pieces.length > 0)
        this.client.findings.checked.add('writes sent again after a failed COMMIT or a new verifier');
    }
  }

  /** One try, with no COMMIT, as from a client that then dies. */
  async scribble(offset: number, data: Buffer): Promise<void> {
    const route = await this.routeOf(offset);
    const write = op.WRITE({ stateid: this.stateid, offset: BigInt(offset), stability: 'unstable', data });
    if (route) await this.atDataServer(route, write);
  }

  /** The range must lie in one stripe unit. The result is short only at the end of the file. */
  async read(offset: number, count: number, isDirect: boolean): Promise<{ data: Buffer; from: string }> {
    const route = isDirect ? await this.routeOf(offset) : undefined;
    const { result, by } = await this.transfer(route, () => this.readStep(offset, count));
    if (result.data.length < count && !result.eof) throw new Error(`a short read at ${offset}, with no eof`);
    this.client.findings.checked.add(by ? 'reads at a data server' : 'reads through the mds');
    return { data: result.data, from: by?.host ?? 'the mds' };
  }

  readStep(offset: number, count: number) {
    return op.READ({ stateid: this.stateid, offset: BigInt(offset), count });
  }

  async fileId(): Promise<bigint> {
    return defined((await this.client.attributes(this.filehandle, 'fileId')).fileId, 'the file id');
  }

  async resize(size: number): Promise<void> {
    const attributes = packAttributes({ size: BigInt(size) });
    await this.atMds(() => op.SETATTR({ stateid: this.stateid, attributes }));
  }

  /** Undefined when the device was withdrawn before it could be looked up. */
  async newLayout(): Promise<Layout | undefined> {
    this.layout = await this.client
      .withSession((session) => Layout.get(session as unknown as Session, this.filehandle, this.stateid, 'readWrite'))
      .catch((error) => (hasStatus(error, 'NOENT', 'RECALLCONFLICT') ? undefined : Promise.reject(error)));
    return this.layout;
  }

  private start(claim: Args<'OPEN'>['claim'], creation?: Args<'OPEN'>['creation']): Promise<File> {
    return this.client.withSession(async (session) => {
      await this.claim(session, claim, creation);
      this.client.held.add(this);
      return this;
    });
  }

  private async claim(session: MdsSession, claim: Args<'OPEN'>['claim'], creation?: Args<'OPEN'>['creation']) {
    const owner = { clientId: 0n, name: this.owner };
    const open = op.OPEN({
      seqid: 0,
      access: SHARE.both | WANT.noDelegation,
      deny: SHARE.none,
      owner,
      creation,
      claim,
    });
    const [, { stateid }, { filehandle }] = await session.call(op.PUTFH(this), open, op.GETFH());
    this.opened = stateid;
    this.filehandle = filehandle;
  }

  private async send(piece: Piece, options: WriteOptions): Promise<Receipt[]> {
    const { offset, data } = piece;
    const { stability, isDirect } = options;
    const { result, by } = await this.transfer(isDirect ? await this.routeOf(offset) : undefined, () =>
      op.WRITE({ stateid: this.stateid, offset: BigInt(offset), stability, data }),
    );
    this.client.findings.checked.add(by ? 'writes at a data server' : 'writes through the mds');
    const { count } = result;
    const verifier = result.stability === 'unstable' ? result.verifier : undefined;
    const rest =
      count < data.length ? await this.send({ offset: offset + count, data: data.subarray(count) }, options) : [];
    return [{ offset, data: data.subarray(0, count), route: by, verifier }, ...rest];
  }

  /** The server's verifier, or undefined when it failed. */
  private async commitAt(route: Route): Promise<Bytes | undefined> {
    const commit = op.COMMIT({ offset: 0n, count: 0 });
    return (await (route ? this.atDataServer(route, commit) : this.atMds(() => commit)))?.verifier;
  }

  private async transfer<R>(route: Route, step: () => Step<R>): Promise<{ result: R; by: Route }> {
    const result = route && (await this.atDataServer(route, step()));
    return result ? { result, by: route } : { result: await this.atMds(step), by: undefined };
  }

  private async routeOf(offset: number): Promise<Route> {
    if (performance.now() < this.shunnedUntilMs) return undefined;
    return (this.layout ?? (await this.newLayout()))?.locate(BigInt(offset)).server;
  }

  private async atDataServer<R>(server: Endpoint, step: Step<R>): Promise<R | undefined> {
    const results = await this.client.dataServers.call(server, op.PUTFH(this), step);
    if (typeof results !== 'string') return results[1];
    this.layout = undefined;
    this.shunnedUntilMs = performance.now() + SHUN_MS;
    return undefined;
  }

  /** The step is made anew after a recovery, which changes the stateid. */
  private async atMds<R>(step: () => Step<R>): Promise<R> {
    return (await this.client.withSession((session) => session.call(op.PUTFH(this), step())))[1];
  }
}

function split(start: number, bytes: Buffer): Piece[] {
  const pieces: Piece[] = [];
  for (let at = 0; at < bytes.length; ) {
    const room = UNIT_BYTES - ((start + at) % UNIT_BYTES);
    pieces.push({ offset: start + at, data: bytes.subarray(at, at + room) });
    at += room;
  }
  return pieces;
}
