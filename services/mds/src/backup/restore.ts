import { randomUUID } from 'node:crypto';
import { stat } from 'node:fs/promises';
import {
  CLUSTER_KEY,
  clusterRecord,
  type FileId,
  type GenerationStart,
  inSync,
  keyCheckStatement,
  MAP_KEY,
  MapNote,
  mapRecord,
  nextGeneration,
  type SlotId,
  Striping,
} from '@weft/cluster';
import type { Coordinator } from '@weft/coordinator';
import type { ClusterKey } from '@weft/proto';
import { defined, type Logger, SetupError, Teardown } from '@weft/runtime';
import { type Bytes, bytesOfBuffer } from '@weft/xdr';
import { census, type SlotCopy } from '../check/census.ts';
import { claimFolder, type MetadataFolder } from '../identity.ts';
import { pathOf } from '../namespace/paths.ts';
import { Replica } from '../store/replica.ts';
import { clients, clones, marks, totals } from '../store/schema.ts';
import { Transaction } from '../store/transaction.ts';
import { type BackupHeader, readBackup } from './backup-file.ts';
import { type Difference, reconcile } from './reconcile.ts';
import { callRoll, type Reach, type Roll, restoredMap } from './roll-call.ts';

export interface RestoreOptions {
  readonly coordinator: Coordinator;
  /** What to say when the coordinator is not empty. */
  readonly inUse: string;
  readonly key: ClusterKey;
  /** The folder of the metadata server that is to start first. */
  readonly data: string;
  /** Without one, the metadata is that which the folder has. */
  readonly backup: string | undefined;
  readonly reach: Reach;
  /** The data servers that are gone for good. */
  readonly without: readonly string[];
  readonly isDryRun: boolean;
  onDifference(difference: Difference & { file: FileId; path: Bytes | undefined }): void;
}

export interface Restored {
  readonly clusterId: string;
  readonly takenAtMs: number;
  readonly files: number;
  /** How many have no current copy on a server that answered. */
  readonly unavailableSlots: number;
}

/** Brings a cluster back on an empty coordinator. It only reads from the data servers. */
export function restore(options: RestoreOptions, log: Logger): Promise<Restored> {
  return Teardown.around(async (teardown) => {
    const { coordinator, key, backup } = options;
    if ((await coordinator.journalBounds()).last > 0) throw new SetupError(options.inUse);
    const folder = await claimFolder(options.data);
    teardown.defer(() => folder.release());
    const replica = await Replica.open(folder.path);
    teardown.defer(() => replica.close());
    const { cluster, map, takenAtMs } = await (backup === undefined
      ? describeFolder(folder, replica, log)
      : describeBackup(backup, folder, replica));
    const roll = await callRoll(cluster.id, map, options.reach, options.without);
    const unavailable = new Set(
      roll.map.placements.flatMap((each, slot) => (inSync(each).some((name) => roll.sources.has(name)) ? [] : [slot])),
    );

    const { start, files } = await replica.rebuild(
      async (draft) => {
        await copyRecords(backup, replica, draft);
        const start = await beginGeneration(draft, roll.map.epoch, replica.applied);
        const circumstances = {
          striping: new Striping(cluster),
          takenAtNs: BigInt(Math.floor(takenAtMs)) * 1_000_000n,
          unavailable,
        };
        for await (const files of census(draft.view, copiesOf(roll))) {
          const transaction = new Transaction(draft.view);
          const found = Array.from(files, ([file, sighted]) => ({
            file,
            difference: reconcile(transaction, file, sighted, circumstances),
          }));
          await commit(draft, start.journalIndex, transaction);
          for (const { file, difference } of found)
            if (difference) options.onDifference({ ...difference, file, path: pathOf(draft.view, file) });
        }
        if (!options.isDryRun) await folder.writeIdentity({ clusterId: cluster.id, replicaId: randomUUID(), cluster });
        return { start, files: defined(draft.view.get(totals, undefined), 'the totals').files };
      },
      { isDryRun: options.isDryRun },
    );

    // After a crash before this, the folder can be restored from again.
    const keys = new Map([
      [CLUSTER_KEY, clusterRecord.encode({ ...cluster, keyCheck: key.prove(keyCheckStatement(cluster.id)) })],
      [MAP_KEY, mapRecord.encode(restoredMap(roll, start.epoch, Date.now()))],
    ]);
    if (!options.isDryRun && !(await coordinator.seed({ ...start, keys }))) throw new SetupError(options.inUse);
    return { clusterId: cluster.id, takenAtMs, files, unavailableSlots: unavailable.size };
  });
}

async function describeBackup(path: string, folder: MetadataFolder, replica: Replica): Promise<BackupHeader> {
  if (replica.applied === 0) return readBackup(path);
  throw new SetupError(
    `${folder.path} has metadata, which may be newer than the backup; leave the file out to restore from that, or move the folder away`,
  );
}

async function describeFolder(folder: MetadataFolder, replica: Replica, log: Logger): Promise<BackupHeader> {
  const identity = await folder.readIdentity();
  if (!identity || replica.applied === 0)
    throw new SetupError(`${folder.path} has no metadata; give --data a metadata server's folder, or name a backup`);
  const { map } = await MapNote.open(folder.path, log);
  return { cluster: identity.cluster, map, takenAtMs: (await stat(replica.path)).mtimeMs };
}

async function copyRecords(backup: string | undefined, replica: Replica, draft: Replica): Promise<void> {
  if (backup !== undefined) return void (await readBackup(backup, (page) => draft.apply(0, page)));
  for await (const page of replica.view.pages(''))
    await draft.apply(0, new Map(page.map(({ key, value }) => [key, bytesOfBuffer(value)])));
}

/** Nobody may reclaim: the records of clients may be from before their locks went to others. */
async function beginGeneration(draft: Replica, epoch: number, journalIndex: number): Promise<GenerationStart> {
  const { view } = draft;
  const counts = defined(view.get(totals, undefined), 'the totals');
  const start = nextGeneration({ epoch, journalIndex, fileId: counts.nextFileId }, Date.now());
  const transaction = new Transaction(view);
  transaction.put(totals, undefined, { ...counts, nextFileId: start.fileId });
  for (const [owner] of view.list(clients, '', Number.MAX_SAFE_INTEGER)) transaction.delete(clients, owner);
  for (const [file] of view.list(marks, 0 as FileId, Number.MAX_SAFE_INTEGER)) transaction.delete(marks, file);
  // Made again now, a clone could replace newer writes.
  for (const [file] of view.list(clones, 0 as FileId, Number.MAX_SAFE_INTEGER)) transaction.delete(clones, file);
  await commit(draft, start.journalIndex, transaction);
  return start;
}

async function commit(draft: Replica, index: number, { changes }: Transaction): Promise<void> {
  if (changes.size > 0) await draft.apply(index, new Map(Array.from(changes, ([key, { encoded }]) => [key, encoded])));
}

function copiesOf({ map, sources }: Roll): SlotCopy[] {
  return map.placements.flatMap((placement, slot) =>
    inSync(placement).flatMap((server) => {
      const source = sources.get(server);
      return source ? [{ slot: slot as SlotId, server, source }] : [];
    }),
  );
}
