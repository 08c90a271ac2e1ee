import type { FileId } from '@weft/cluster';
import { limits } from '@weft/runtime';
import { ServedFile } from './served-file.ts';

/** When there are too many grants, this part of them is kept. */
const KEPT_SHARE = 0.9;

/** The metadata server revokes the grants of files that are closed. But one open can have a grant for every user ID. */
export class ServedFiles {
  private readonly files = new Map<FileId, ServedFile>();
  private grants = 0;

  find(id: FileId): ServedFile | undefined {
    return this.files.get(id);
  }

  /** The entry lasts only while it is in use, so it must be put to use before anything is awaited. */
  open(id: FileId): ServedFile {
    const known = this.files.get(id);
    if (known) return known;
    const drop = (): void => {
      if (this.files.get(id) === file) this.files.delete(id);
    };
    const file: ServedFile = new ServedFile(drop, (growth) => this.count(file, growth));
    this.files.set(id, file);
    return file;
  }

  surrender(): void {
    for (const file of this.files.values()) file.surrender();
  }

  /** The oldest files lose their grants, which costs their clients one question to the metadata server. */
  private count(file: ServedFile, growth: number): void {
    this.grants += growth;
    if (growth <= 0 || limits.allows('maxGrants', this.grants, 'any')) return;
    for (const other of this.files.values()) {
      if (this.grants <= limits.values.maxGrants * KEPT_SHARE) break;
      if (other !== file) other.forgetGrants();
    }
  }
}
