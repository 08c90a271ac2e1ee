import type { FileId } from '@weft/cluster';
import { type IoMode, NfsError, type ReferringCalls } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import type { Bytes } from '@weft/xdr';
import type { Coupling } from '../data/coupling.ts';
import type { LayoutState, StateTable } from './state-table.ts';

/** Who holds a layout on which file. Layouts always cover the whole file. */
export class LayoutTable {
  count = 0;
  private readonly files = new Map<FileId, Map<Client, LayoutState>>();

  constructor(
    private readonly states: StateTable,
    private readonly coupling: Coupling,
  ) {}

  find(client: Client, file: FileId): LayoutState | undefined {
    return this.files.get(file)?.get(client);
  }

  on(file: FileId): LayoutState[] {
    return [...(this.files.get(file)?.values() ?? [])];
  }

  all(): LayoutState[] {
    return [...this.files.values()].flatMap((layouts) => [...layouts.values()]);
  }

  /** The caller advances the stateid. */
  grant(
    client: Client,
    file: FileId,
    mode: 'read' | 'readWrite',
    deviceId: Bytes,
    reference: ReferringCalls,
  ): LayoutState {
    let layout = this.find(client, file);
    if (layout?.recalled) throw new NfsError('RECALLCONFLICT');
    if (!layout) {
      this.states.requireRoom(client, 'layout');
      layout = this.states.add<LayoutState>(client, (other) => {
        return {
          kind: 'layout',
          other,
          seqid: 0,
          client,
          file,
          modes: new Set(),
          deviceId,
          reference,
          recalled: undefined,
        };
      });
      this.files.set(file, (this.files.get(file) ?? new Map()).set(client, layout));
      this.count++;
    }
    layout.modes.add(mode);
    layout.deviceId = deviceId;
    layout.reference = reference;
    return layout;
  }

  /** Takes back one mode or all. Resolves when no data server honours what was taken; undefined when none did. */
  takeBack(layout: LayoutState, mode: Exclude<IoMode, 'unknown'> = 'any'): Promise<unknown> | undefined {
    if (mode === 'any') layout.modes.clear();
    else layout.modes.delete(mode);
    if (layout.modes.size === 0) this.remove(layout);
    return this.coupling.revoke(layout.file, [layout.client.id]);
  }

  /** The caller fences the client. */
  remove(layout: LayoutState): void {
    if (!this.states.has(layout)) return;
    this.states.remove(layout);
    const layouts = this.files.get(layout.file);
    layouts?.delete(layout.client);
    if (layouts?.size === 0) this.files.delete(layout.file);
    this.count--;
    layout.recalled?.resolve();
  }
}
