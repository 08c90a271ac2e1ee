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

export function nextGeneration(reached: GenerationStart): GenerationStart {
  const generation = 1 + Math.floor(Math.max(reached.epoch / EPOCHS, reached.fileId / IDS, reached.journalIndex / IDS));
  return { epoch: generation * EPOCHS, fileId: (generation * IDS) as FileId, journalIndex: generation * IDS };
}

/** Whether `seen` came after the map from which `current` was restored, so that the restore did not know of it. */
export function wasMissedByRestore(seen: ClusterMap, current: ClusterMap): boolean {
  const { restoredFromEpoch = 0 } = current;
  const isOfEarlierGeneration = Math.floor(seen.epoch / EPOCHS) < Math.floor(current.epoch / EPOCHS);
  return restoredFromEpoch > 0 && isOfEarlierGeneration && seen.epoch > restoredFromEpoch;
}
