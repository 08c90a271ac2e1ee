import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import type { SlotId } from '@weft/cluster';
import { DataFolder, SetupError } from '@weft/runtime';

const FORMAT = { role: 'ds', version: 1 };

interface Stored {
  readonly name: string;
  readonly storeId: string;
  /** Empty until control has admitted the server. */
  readonly clusterId: string;
  /** The slots whose folders have been made. One that is missing later has been lost. */
  readonly slots: readonly SlotId[];
  /** The map by which it last gained or lost a slot. An older one never makes it give one up. */
  readonly mapEpoch: number;
}

/** It fails while a server is running on the folder. */
export async function readIdentity(path: string): Promise<Stored | undefined> {
  const folder = await DataFolder.claim<Stored>(path, FORMAT);
  return folder.readIdentity().finally(() => folder.release());
}

/** Who a data server is, as its folder remembers it. */
export class Identity {
  private constructor(
    readonly folder: DataFolder<Stored>,
    private stored: Stored,
  ) {}

  /** Without a `name`, a used folder keeps its own, and a new one is named after the machine and `port`. */
  static async load(path: string, name: string | undefined, port: number): Promise<Identity> {
    const folder = await DataFolder.claim<Stored>(path, FORMAT);
    try {
      const stored = await folder.readIdentity();
      if (!stored && existsSync(join(folder.path, 'slots'))) {
        throw new SetupError(
          `${folder.path} has file data but no identity.json; restore that, or give --data another folder`,
        );
      }
      if (stored?.clusterId) {
        if (name === undefined || name === stored.name) return new Identity(folder, stored);
        throw new SetupError(
          `${folder.path} belongs to data server ${stored.name}, not ${name}; check --data and --name`,
        );
      }
      const identity = new Identity(folder, {
        name: '',
        storeId: stored?.storeId ?? randomUUID(),
        clusterId: '',
        slots: [],
        mapEpoch: 0,
      });
      await identity.update({ name: name ?? stored?.name ?? `${hostname()}-${port}` });
      return identity;
    } catch (error) {
      folder.release();
      throw error;
    }
  }

  get current(): Stored {
    return this.stored;
  }

  async update(change: Partial<Stored>): Promise<void> {
    const changed = { ...this.stored, ...change };
    await this.folder.writeIdentity(changed);
    this.stored = changed;
  }
}
