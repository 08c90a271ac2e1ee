import { type FileId, ROOT_ID } from '@weft/cluster';
import { errorMessage } from '@weft/runtime';
import { decode, textOfBytes } from '@weft/xdr';
import type { RecordView } from '../store/record-view.ts';
import { entries, extraLinks, type Inode, inodes, names, orphans, type Position, totals } from '../store/schema.ts';
import type { ListedTable } from '../store/table.ts';
import type { Finding } from './finding.ts';

/** Checks that names, listings, back links, inodes and counts agree. The view must not change meanwhile. */
export async function* checkNamespace(view: RecordView): AsyncGenerator<Finding> {
  let files = 0;
  yield* each(
    view,
    inodes,
    'i',
    (file) => file,
    (file, inode) => {
      files++;
      return inodeFaults(view, file, inode);
    },
  );
  yield* each(
    view,
    names,
    'n',
    ({ directory }) => directory,
    async function* ({ directory, name }, { file, cookie }) {
      const entry = view.get(entries, { directory, cookie });
      if (entry?.name !== name || entry.file !== file) yield `its name '${textOfBytes(name)}' is not in its listing`;
      if (view.get(inodes, directory)?.type !== 'directory') yield 'it has names in it, and is not a directory';
    },
  );
  const counted = view.get(totals, undefined)?.files;
  if (counted !== files) yield fault(ROOT_ID, `the file system has ${files} files, and counts ${counted}`);
}

async function* inodeFaults(view: RecordView, file: FileId, inode: Inode): AsyncGenerator<string> {
  if (file >= (view.get(totals, undefined)?.nextFileId ?? 0)) yield 'its id has not been given out';
  const leadsHere = (position: Position): boolean => view.get(entries, position)?.file === file;
  const isHung = inode.attributeOf !== undefined && view.get(inodes, inode.attributeOf)?.attributeDirectory === file;
  let links = file === ROOT_ID || isHung || (inode.home && leadsHere(inode.home)) ? 1 : 0;
  for await (const page of view.pages(extraLinks.groupOf({ file, directory: ROOT_ID, cookie: 0 })))
    links += page.filter(({ key }) => leadsHere(extraLinks.parse(key))).length;
  if (links === 0 && view.list(orphans, file, 1)[0]?.[0] !== file) yield 'it has no name';

  if (inode.type === 'directory') {
    const { listed, subdirectories } = yield* listingFaults(view, file);
    links += 1 + subdirectories;
    if (listed !== inode.entries) yield `it has ${listed} names in it, and counts ${inode.entries}`;
    if (isInCycle(view, file)) yield 'it cannot be reached from the root';
  }
  if (inode.attributeDirectory !== undefined && view.get(inodes, inode.attributeDirectory)?.attributeOf !== file)
    yield 'the directory of its named attributes is missing';
  if (links !== inode.links) yield `it has ${links} links, and counts ${inode.links}`;
}

async function* listingFaults(
  view: RecordView,
  directory: FileId,
): AsyncGenerator<string, { listed: number; subdirectories: number }> {
  const counts = { listed: 0, subdirectories: 0 };
  for await (const page of view.pages(entries.groupOf({ directory, cookie: 0 }))) {
    for (const { key, value } of page) {
      const { file, name } = decode(entries.codec, value);
      const inode = view.get(inodes, file);
      if (!inode) yield `its name '${textOfBytes(name)}' leads to no file`;
      if (view.get(names, { directory, name })?.cookie !== entries.parse(key).cookie)
        yield `it lists '${textOfBytes(name)}', which cannot be looked up`;
      counts.listed++;
      if (inode?.type === 'directory') counts.subdirectories++;
    }
  }
  return counts;
}

function isInCycle(view: RecordView, directory: FileId): boolean {
  const passed = new Set<FileId>();
  for (let at: FileId | undefined = directory; at !== undefined; at = view.get(inodes, at)?.home?.directory) {
    if (passed.has(at)) return true;
    passed.add(at);
  }
  return false;
}

/** A record that cannot be decoded is a finding too, and does not end the check. */
async function* each<Key, Value>(
  view: RecordView,
  table: ListedTable<Key, Value>,
  letter: string,
  fileOf: (key: Key) => FileId,
  faultsOf: (key: Key, value: Value) => AsyncGenerator<string>,
): AsyncGenerator<Finding> {
  for await (const page of view.pages(letter)) {
    for (const record of page) {
      const key = table.parse(record.key);
      try {
        for await (const detail of faultsOf(key, decode(table.codec, record.value))) yield fault(fileOf(key), detail);
      } catch (error) {
        yield fault(fileOf(key), `a record cannot be read (${errorMessage(error)})`);
      }
    }
  }
}

function fault(file: FileId, detail: string): Finding {
  return { file, problem: 'namespace', detail, servers: [], isRepaired: false };
}
