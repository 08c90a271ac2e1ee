/**
 * A restored cluster does not know how far its counters had got. So each restore begins a new **generation**, in which
 * they start above anything that the one before can have reached, and no old filehandle, stateid or map passes for a new one.
 */
import type { ClusterMap } from './cluster-map.ts';
import type { FileId } from './ids.ts';

const EPOCHS = 2 ** 20;
const IDS = 2 ** 40;

export interface GenerationStart {
  /** Of maps, and of metadata servers' terms. */
  readonly epoch: number;
  readonly fileId: FileId;
  readonly journalIndex: number;
}

/**
 * The journal starts later for a later restore, so that a folder which an abandoned attempt has filled is behind it,
 * and takes a snapshot.
 */
export function nextGeneration(reached: GenerationStart, nowMs: number): GenerationStart {
  const generation = 1 + Math.floor(Math.max(reached.epoch / EPOCHS, reached.fileId / IDS, reached.journalIndex / IDS));
  const journalIndex = generation * IDS + Math.floor(nowMs / 10);
  return { epoch: generation * EPOCHS, fileId: (generation * IDS) as FileId, journalIndex };
}

/** Whether `seen` came after a map from which the cluster was restored, so that the restore did not know of it. */
export function wasMissedByRestore(seen: ClusterMap, current: ClusterMap): boolean {
  const generationOf = (epoch: number): number => Math.floor(epoch / EPOCHS);
  const { restoredFromEpochs = [] } = current;
  return restoredFromEpochs.some((from) => generationOf(from) === generationOf(seen.epoch) && seen.epoch > from);
}
