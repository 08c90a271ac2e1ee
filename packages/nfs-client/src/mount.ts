import {
  type AttributeName,
  type Attributes,
  attributeMask,
  packAttributes,
  SHARE,
  unpackAttributes,
  WANT,
} from '@weft/nfs';
import { type Endpoint, formatEndpoint, ignore } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { OpenFile, type Servers } from './open-file.ts';
import { Session, type SessionOptions } from './session.ts';
import { op } from './steps.ts';

export interface OpenOptions {
  /** The root by default. */
  readonly directory?: Bytes;
  readonly access?: keyof typeof SHARE;
  readonly deny?: keyof typeof SHARE;
  /** Creates the file, with these attributes, unless it exists. */
  readonly create?: Attributes;
  readonly owner?: Bytes;
}

/** One client of one cluster: a session with the metadata server, and one with each data server that it has used. */
export class Mount implements Servers {
  private readonly dataServers = new Map<string, Promise<Session>>();

  private constructor(
    readonly mds: Session,
    readonly root: Bytes,
    private readonly options: SessionOptions,
  ) {}

  /** `reclaim` runs before RECLAIM_COMPLETE, for a client that had state before the server restarted. */
  static async open(
    endpoint: Endpoint,
    options: SessionOptions,
    reclaim?: (mount: Mount) => Promise<void>,
  ): Promise<Mount> {
    const mds = await Session.open(endpoint, options);
    try {
      const [, { filehandle }] = await mds.call(op.PUTROOTFH(), op.GETFH());
      const mount = new Mount(mds, filehandle, options);
      await reclaim?.(mount);
      await mds.call(op.RECLAIM_COMPLETE({ oneFileSystem: false }));
      return mount;
    } catch (error) {
      mds.connection.close();
      throw error;
    }
  }

  async dataServer(endpoint: Endpoint): Promise<Session> {
    const address = formatEndpoint(endpoint);
    const known = this.dataServers.get(address);
    if (known) return known;
    const session = Session.open(endpoint, { ...this.options, callbacks: undefined });
    const forget = (): void => void this.dataServers.delete(address);
    this.dataServers.set(address, session);
    session.then(({ connection }) => connection.onClose(forget), forget);
    return session;
  }

  async openFile(name: Bytes, options: OpenOptions = {}): Promise<OpenFile> {
    const { directory = this.root, access = 'both', deny = 'none', create, owner = 'weft' } = options;
    const open = op.OPEN({
      seqid: 0,
      access: SHARE[access] | WANT.noDelegation,
      deny: SHARE[deny],
      owner: { clientId: 0n, name: owner },
      creation: create && { kind: 'unchecked', attributes: packAttributes(create) },
      claim: { kind: 'name', name },
    });
    const [, { stateid }, { filehandle }] = await this.mds.call(op.PUTFH({ filehandle: directory }), open, op.GETFH());
    return new OpenFile(this, filehandle, stateid);
  }

  async attributes(filehandle: Bytes, ...names: AttributeName[]): Promise<Attributes> {
    const [, packed] = await this.mds.call(op.PUTFH({ filehandle }), op.GETATTR({ mask: attributeMask(...names) }));
    return unpackAttributes(packed);
  }

  async remove(name: Bytes, directory: Bytes = this.root): Promise<void> {
    await this.mds.call(op.PUTFH({ filehandle: directory }), op.REMOVE({ name }));
  }

  async close(): Promise<void> {
    const dataServers = [...this.dataServers.values()].map((opening) =>
      opening.then((session) => session.close(), ignore),
    );
    await Promise.all([...dataServers, this.mds.close()]);
  }
}
