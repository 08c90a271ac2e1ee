import { type ChannelLimits, NfsError } from '@weft/nfs';
import type { Connection } from '@weft/rpc';
import type { Bytes } from '@weft/xdr';
import { Backchannel } from './backchannel.ts';
import type { Client } from './client.ts';
import { Slot } from './slot.ts';

/** RFC 8881 §2.10 */
export class Session {
  readonly backchannel: Backchannel;
  private readonly slots: readonly Slot[];
  /** Each connection, with the function that stops watching it. */
  private readonly connections = new Map<Connection, () => void>();

  constructor(
    readonly id: Bytes,
    readonly client: Client,
    readonly limits: ChannelLimits,
    minorVersion: number,
  ) {
    this.slots = Array.from({ length: limits.slots }, () => new Slot());
    this.backchannel = new Backchannel(id, minorVersion);
  }

  get hasRunningRequest(): boolean {
    return this.slots.some((slot) => slot.isRunning);
  }

  slot(index: number): Slot {
    const slot = this.slots[index];
    if (!slot) throw new NfsError('BADSLOT');
    return slot;
  }

  isBoundTo(connection: Connection): boolean {
    return this.connections.has(connection);
  }

  bind(connection: Connection, { forCallbacks }: { forCallbacks: boolean }): void {
    if (connection.isClosed) return;
    if (forCallbacks) this.backchannel.add(connection);
    if (this.connections.has(connection)) return;
    this.client.noteAddress(connection.remote.host);
    const stopWatching = connection.onClose(() => this.unbind(connection));
    this.connections.set(connection, stopWatching);
  }

  unbindAll(): void {
    for (const connection of this.connections.keys()) this.unbind(connection);
  }

  private unbind(connection: Connection): void {
    this.connections.get(connection)?.();
    this.connections.delete(connection);
    this.backchannel.connections.delete(connection);
  }
}
