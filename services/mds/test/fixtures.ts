import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { SlotId } from '@weft/cluster';
import { Deposed, openEmbeddedCoordinator, type Term } from '@weft/coordinator';
import { silentLogger } from '@weft/runtime';
import { onTestFinished } from 'vitest';
import { newFolder } from '../../../test/unit/fixtures.ts';
import { newInode } from '../src/namespace/inode.ts';
import { JournalKeeper } from '../src/replication/journal-keeper.ts';
import { Roster } from '../src/replication/roster.ts';
import { MetadataStore } from '../src/store/metadata-store.ts';
import { Replica } from '../src/store/replica.ts';
import type { Inode } from '../src/store/schema.ts';

export const ROOT = { uid: 0, gid: 0, groups: [] };
export const OWNER = { uid: 1, gid: 10, groups: [11] };
/** In the owner's group by a supplementary one. */
export const MEMBER = { uid: 2, gid: 20, groups: [10] };
export const STRANGER = { uid: 3, gid: 30, groups: [] };

/** A file of `OWNER`, made at the time 1000. */
export function inodeWith(fields: Partial<Inode> = {}): Inode {
  return { ...newInode({ kind: 'file' }, { ...OWNER, mode: 0o644 }, 0 as SlotId, 1000n), ...fields };
}

/** An embedded coordinator, and the means to run stores on it, one after another. */
export async function newJournal() {
  const root = await newFolder();
  const coordinator = await openEmbeddedCoordinator(root);
  onTestFinished(() => coordinator.close());

  /** Starts as a metadata server does. The store writes through the returned `term`, so a test can intercept that. */
  async function openStore(replicaName = 'replica', journalLimitBytes = 2 ** 30) {
    const folder = join(root, replicaName);
    await mkdir(folder, { recursive: true });
    const replica = await Replica.open(folder);
    await replica.catchUp(coordinator).catch(async (error) => {
      await replica.close();
      throw error;
    });
    const stop = new AbortController();
    const term: Term = await coordinator.campaign(Buffer.from(replicaName), stop.signal);
    const store = new MetadataStore(replica, term, silentLogger);
    const roster = new Roster(coordinator, replicaName);
    const parts = { coordinator, term, replica, roster, sizes: store.journalSizes, journalLimitBytes };
    const keeper = new JournalKeeper(parts, { log: silentLogger, signal: stop.signal });
    const keeping = keeper.run().catch((error) => (error instanceof Deposed ? undefined : Promise.reject(error)));
    const running = Promise.all([store.run(stop.signal), keeping]);
    let closing: Promise<void> | undefined;
    function close(): Promise<void> {
      stop.abort();
      closing ??= running.then(() => term.resign()).then(() => replica.close());
      return closing;
    }
    onTestFinished(close);
    return { store, replica, term, keeper, close };
  }
  return { coordinator, openStore };
}
