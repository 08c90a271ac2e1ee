import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { errorCode, errorMessage, type Logger, SetupError, writeFileDurably } from '@weft/runtime';
import { type ClusterMap, EMPTY_MAP } from './cluster-map.ts';
import { mapRecord } from './records.ts';

/** The latest map that a server has seen, kept in its folder. When etcd is lost, these say which copies are current. */
export class MapNote {
  private saving: Promise<void> = Promise.resolve();
  private savedEpoch: number;

  private constructor(
    private readonly path: string,
    public map: ClusterMap,
    private readonly log: Logger,
  ) {
    this.savedEpoch = map.epoch;
  }

  static async open(folder: string, log: Logger): Promise<MapNote> {
    const path = join(folder, 'map.json');
    try {
      return new MapNote(path, mapRecord.decode(await readFile(path)), log);
    } catch (error) {
      if (error instanceof SetupError) throw error;
      if (errorCode(error) !== 'ENOENT') log.warn({ cause: errorMessage(error) }, `cannot read ${path}`);
      return new MapNote(path, EMPTY_MAP, log);
    }
  }

  /** Nothing waits for the disk, and a failure is only logged: every other server keeps the map too. */
  keep(map: ClusterMap): void {
    if (map.epoch <= this.map.epoch) return;
    this.map = map;
    this.saving = this.saving
      .then(() => this.save())
      .catch((error) => this.log.warn({ cause: errorMessage(error) }, `cannot write ${this.path}`));
  }

  private async save(): Promise<void> {
    const { map } = this;
    if (map.epoch === this.savedEpoch) return;
    await writeFileDurably(this.path, `${mapRecord.encode(map)}\n`);
    this.savedEpoch = map.epoch;
  }
}
