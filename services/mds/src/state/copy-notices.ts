import { randomBytes } from 'node:crypto';
import type { FileId } from '@weft/cluster';
import { NfsError, type Stateid } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import type { User } from '@weft/rpc';
import { ignore, Quota } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { type AccessState, heirOf, type StateTable } from './state-table.ts';

/** A client's leave for another server to read one file, with the rights of one of its opens and for as long as that lasts. */
export interface CopyNotice {
  readonly id: Bytes;
  readonly state: AccessState;
  readonly user: User;
  /** Throws once the export rules no longer let the client that gave it read the file. */
  readonly requireExport: () => void;
  /** Undefined once reading has begun. */
  lapsesAtMs: number | undefined;
}

/** The stateids of COPY_NOTIFY (RFC 7862 §15.3). Whoever presents one may use it, so they cannot be guessed. */
export class CopyNotices {
  private readonly notices = new Map<Bytes, CopyNotice>();
  /** The oldest is first. */
  private readonly byClient = new Map<Client, Set<CopyNotice>>();
  private readonly quota = new Quota({ total: 'maxCopyStateids', perClient: 'maxCopyStateidsPerClient' });

  constructor(
    private readonly states: StateTable,
    readonly leaseSeconds: number,
  ) {}

  add(state: AccessState, user: User, requireExport: () => void = ignore): Stateid {
    const id = randomBytes(12).toString('latin1');
    const notice = { id, state, user, requireExport, lapsesAtMs: performance.now() + this.leaseSeconds * 1000 };
    const held = this.byClient.get(state.client) ?? new Set();
    // A client asks for one for each call of `copy_file_range`, and never says when it is done with it.
    if (this.quota.obstacle(state.client))
      for (const each of held) if (!this.states.has(heirOf(each.state))) this.remove(each);
    const [oldest] = held;
    if (oldest && !this.quota.allows(state.client)) this.remove(oldest);
    this.quota.add(state.client, 1);
    this.notices.set(id, notice);
    this.byClient.set(state.client, held.add(notice));
    return { seqid: 1, other: id };
  }

  /** Undefined unless the stateid is a notice for the file, and its open is still there. */
  find(id: Bytes, file: FileId): CopyNotice | undefined {
    const notice = this.notices.get(id);
    return notice?.state.file === file && this.states.has(heirOf(notice.state)) && !notice.state.client.isGone
      ? notice
      : undefined;
  }

  /** Throws when the notice has lapsed. Otherwise it no longer can, if this is the start of reading. */
  use(notice: CopyNotice, { isReading }: { isReading: boolean }): void {
    if (notice.lapsesAtMs !== undefined && performance.now() > notice.lapsesAtMs) throw new NfsError('PARTNER_NO_AUTH');
    if (isReading) notice.lapsesAtMs = undefined;
  }

  /** The caller fences the client, under whose ID the notice's grants are held. */
  remove(notice: CopyNotice): void {
    if (this.notices.delete(notice.id)) this.quota.add(notice.state.client, -1);
    this.byClient.get(notice.state.client)?.delete(notice);
  }

  release(client: Client): void {
    for (const notice of this.byClient.get(client) ?? []) this.remove(notice);
    this.byClient.delete(client);
  }
}
