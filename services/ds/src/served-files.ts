import type { FileId } from '@weft/cluster';
import { ServedFile } from './served-file.ts';

/** The metadata server bounds this table: it revokes grants that are idle or too many. */
export class ServedFiles {
  private readonly files = new Map<FileId, ServedFile>();

  find(id: FileId): ServedFile | undefined {
    return this.files.get(id);
  }

  /** The entry lasts only while it is in use, so it must be put to use before anything is awaited. */
  open(id: FileId): ServedFile {
    const known = this.files.get(id);
    if (known) return known;
    const file: ServedFile = new ServedFile(() => {
      if (this.files.get(id) === file) this.files.delete(id);
    });
    this.files.set(id, file);
    return file;
  }

  surrender(): void {
    for (const file of this.files.values()) file.surrender();
  }
}
