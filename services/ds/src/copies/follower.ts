import { randomUUID } from 'node:crypto';
import { followers, type PeerArgs, type PeerResult } from '@weft/cluster';
import { NfsError } from '@weft/nfs';
import { type Call, type Connection, MAX_PAYLOAD_BYTES } from '@weft/rpc';
import { type Bytes, bytesOfBuffer } from '@weft/xdr';
import { digestOf, examine } from '../check/examination.ts';
import { type Extent, wholeComponent } from './component-locks.ts';
import type { CopyParts } from './parts.ts';
import type { Settlement } from './settlement.ts';

/** How long this server's map may lag behind a primary's. */
const MAP_PATIENCE_MS = 1000;
const FILES_A_PAGE = 60_000;

type CopyArgs = PeerArgs<'COPY_FLUSH'>;

/** This server's side of the slots that others lead. */
export class Follower {
  private readonly run = randomUUID();
  /** Each primary's latest connection. What is still in an older one was given up by its sender, and must not land. */
  private readonly connections = new Map<string, Connection>();
  private readonly sessions = new WeakMap<Connection, { readonly primary: string; lastSettleAtMs: number }>();

  constructor(
    private readonly parts: CopyParts,
    private readonly settlement: Settlement,
    private readonly storeId: string,
  ) {}

  begin({ connection }: Call, { name }: PeerArgs<'BEGIN'>): PeerResult<'BEGIN'> {
    this.connections.get(name)?.close();
    this.connections.set(name, connection);
    this.sessions.set(connection, { primary: name, lastSettleAtMs: 0 });
    return { storeId: this.storeId, run: this.run };
  }

  write(call: Call, args: PeerArgs<'COPY_WRITE'>): Promise<void> {
    const { file, slot, position, data, isStable } = args;
    if (args.cause === 'client') this.parts.pacer.clients.note('write', data.length);
    return this.change(call, args, { file, slot, start: position, end: position + data.length }, async () => {
      const count = await this.parts.store.write(file, args, { data, isStable });
      if (count < data.length) throw new NfsError('NOSPC');
    });
  }

  shorten(call: Call, args: PeerArgs<'COPY_SHORTEN'>): Promise<void> {
    const { file, slot, length } = args;
    return this.change(call, args, wholeComponent(file, slot), () => this.parts.store.shorten(file, slot, length));
  }

  edit(call: Call, args: PeerArgs<'COPY_EDIT'>): Promise<void> {
    const { file, slot, edit } = args;
    const extent = { file, slot, start: edit.position, end: edit.position + edit.length };
    return this.change(call, args, extent, () => this.parts.store.edit(file, slot, edit));
  }

  async stamp(call: Call, args: PeerArgs<'COPY_STAMP'>): Promise<void> {
    await this.admit(call, args);
    await this.parts.store.stamp(args.file, args.slot, args.modifiedAtNs);
  }

  async list(call: Call, args: PeerArgs<'COPY_LIST'>): Promise<PeerResult<'COPY_LIST'>> {
    const { store, intents, locks } = this.parts;
    await this.admit(call, args);
    // What an earlier primary sent may still be landing.
    await locks.drained(args.slot);
    const rest = (await store.folders.filesIn(args.slot)).filter((file) => file > args.after);
    const files = rest.slice(0, FILES_A_PAGE);
    return { files, touched: files.filter((file) => intents.has(file)), isLast: files.length === rest.length };
  }

  async survey(call: Call, args: PeerArgs<'COPY_SURVEY'>): Promise<PeerResult<'COPY_SURVEY'>> {
    const { store } = this.parts;
    const { file, position, count } = args;
    await this.admit(call, args);
    const survey = await store.survey(file, args);
    if (survey.nextData === undefined || survey.nextData >= position + count) return { ...survey, digest: '' };
    const data = call.borrow(Math.min(count, MAX_PAYLOAD_BYTES));
    await store.read(file, args, data);
    return { ...survey, digest: digestOf(data) };
  }

  async examine(call: Call, args: PeerArgs<'COPY_EXAMINE'>): Promise<PeerResult<'COPY_EXAMINE'>> {
    await this.admit(call, args);
    return examine(this.parts.store, args, call.borrow(Math.min(args.count, MAX_PAYLOAD_BYTES)));
  }

  async read(call: Call, args: PeerArgs<'COPY_READ'>): Promise<Bytes> {
    await this.admit(call, args);
    const data = call.borrow(Math.min(args.count, MAX_PAYLOAD_BYTES));
    await this.parts.store.read(args.file, args, data);
    return bytesOfBuffer(data);
  }

  pace(step: PeerArgs<'COPY_PACE'>): PeerResult<'COPY_PACE'> {
    return { restMs: Math.ceil(this.parts.pacer.charge(step) ?? 0) };
  }

  async flush(call: Call, args: CopyArgs): Promise<void> {
    await this.admit(call, args);
    await this.parts.store.commitSlot(args.slot);
  }

  settle({ connection }: Call, { slots }: PeerArgs<'COPY_SETTLE'>): void {
    const session = this.sessions.get(connection);
    if (!session) throw new NfsError('DELAY');
    const { placements } = this.parts.holdings.map;
    for (const slot of slots)
      if (placements[slot]?.primary === session.primary) this.settlement.note(slot, session.lastSettleAtMs);
    session.lastSettleAtMs = performance.now();
  }

  private async change(
    call: Call,
    args: CopyArgs & { cause?: string },
    extent: Extent,
    make: () => Promise<unknown>,
  ): Promise<void> {
    const { locks, intents } = this.parts;
    await this.admit(call, args);
    await locks.run(extent, async () => {
      // The log is coarse. An entry for a mend could have a neighbour's good copy made equal to a damaged primary.
      if (args.cause !== 'mending') await intents.note(extent.file);
      // Checked again under the lock: a new primary's changes take it too, and so come after this one or void it.
      this.requirePrimary(call, args);
      await make();
    });
  }

  private async admit(call: Call, args: CopyArgs): Promise<void> {
    const { holdings } = this.parts;
    await holdings.changes.until(() => holdings.map.epoch >= args.epoch, { timeoutMs: MAP_PATIENCE_MS });
    this.requirePrimary(call, args);
  }

  private requirePrimary({ connection }: Call, { epoch, slot }: CopyArgs): void {
    const { map, name } = this.parts.holdings;
    const placement = map.placements[slot];
    const isObeyed =
      map.epoch >= epoch &&
      !connection.isClosed &&
      placement !== undefined &&
      placement.primary === this.sessions.get(connection)?.primary &&
      followers(placement).includes(name);
    if (!isObeyed) throw new NfsError('DELAY');
  }
}
