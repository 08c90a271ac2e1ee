import { type FileId, ROOT_ID } from '@weft/cluster';
import type { Bytes } from '@weft/xdr';
import { entries, extraLinks, inodes, type Position } from '../store/schema.ts';
import type { ListedRecords } from '../store/transaction.ts';

/** One of the file's paths, from the root; for a named attribute, that of its file. Undefined when it has no name, or damaged records do not lead to one. */
export function pathOf(records: ListedRecords, file: FileId): Bytes | undefined {
  const passed = new Set<FileId>();
  let path = '';
  try {
    for (let at = records.get(inodes, file)?.attributeOf ?? file; at !== ROOT_ID; ) {
      const position = positionOf(records, at);
      const entry = position && records.get(entries, position);
      if (!entry || passed.has(at)) return undefined;
      passed.add(at);
      path = `/${entry.name}${path}`;
      at = position.directory;
    }
  } catch {
    return undefined;
  }
  return path || '/';
}

function positionOf(records: ListedRecords, file: FileId): Position | undefined {
  return (
    records.get(inodes, file)?.home ?? records.list(extraLinks, { file, directory: ROOT_ID, cookie: 0 }, 1)[0]?.[0]
  );
}
