import { type FileId, ROOT_ID } from '@weft/cluster';
import { defined, RecentCache } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { MetadataStore } from '../store/metadata-store.ts';
import {
  type Circumstances,
  type Event,
  entries,
  extraLinks,
  type Inode,
  inodes,
  type NotedEvent,
  type Position,
} from '../store/schema.ts';
import type { Records } from '../store/transaction.ts';

/** These two keep an event's paths within the room that a journal entry has for one transaction. */
export const MAX_PATH_BYTES = 4096;
export const MAX_NAMES = 64;
const CACHED_DIRECTORIES = 8192;

/**
 * Notes the paths and attributes of a change while it is made. Later would be too late: by the time an event is
 * published, its directories may have been renamed or removed.
 */
export class Witness {
  /** Renaming a directory empties it. Ids are never reused, so nothing else makes an entry wrong. */
  private directories = new RecentCache<FileId, Bytes>(CACHED_DIRECTORIES);

  constructor(private readonly store: MetadataStore) {}

  /** The store does not have the change yet, and `after` does. A change of a named attribute is one of its file's attributes. */
  note(given: Event, after: Records): NotedEvent {
    const base = (after.get(inodes, given.file) ?? this.store.get(inodes, given.file))?.attributeOf;
    const isTold = base !== undefined && given.kind !== 'written' && this.store.get(inodes, base) !== undefined;
    const event: Event = base === undefined ? given : { kind: isTold ? 'attributesSet' : 'written', file: base };
    return { event, circumstances: this.circumstancesOf(event, after) };
  }

  private circumstancesOf(event: Event, after: Records): Circumstances | undefined {
    if (event.kind === 'written') return undefined;
    const remaining = after.get(inodes, event.file);
    const inode = remaining ?? defined(this.store.get(inodes, event.file), 'the inode of an event');
    const paths = this.pathsOf(event, inode);
    const { type, size, mode, uid, gid } = inode;
    if (event.kind === 'renamed' && type === 'directory') this.directories = new RecentCache(CACHED_DIRECTORIES);
    return { atMs: Date.now(), paths, type, size, mode, uid, gid, links: remaining?.links ?? 0 };
  }

  private pathsOf(event: Event, inode: Inode): Bytes[] {
    if (event.kind === 'renamed') return [this.pathOf(event.to), this.pathOf(event.from)];
    if ('name' in event) return [this.pathOf(event)];
    if (inode.type === 'directory') return [this.directoryPath(event.file)];
    return this.positionsOf(event.file, inode).map((at) => this.pathOf({ ...at, name: this.nameAt(at) }));
  }

  /** A client names a file by its handle, so there is no telling which of its names it used. */
  private positionsOf(file: FileId, { home, links }: Inode): Position[] {
    const homes = home ? [home] : [];
    if (links > MAX_NAMES) return [];
    if (links === homes.length) return homes;
    const others = this.store.list(extraLinks, { file, directory: 0 as FileId, cookie: 0 }, links);
    return [...homes, ...others.map(([position]) => position)];
  }

  private pathOf({ directory, name }: { directory: FileId; name: Bytes }): Bytes {
    return joined(this.directoryPath(directory), name);
  }

  private directoryPath(directory: FileId): Bytes {
    const unknown: [FileId, Position][] = [];
    let path = this.knownPath(directory);
    for (let at = directory; path === undefined; path = this.knownPath(at)) {
      const home = defined(this.store.get(inodes, at)?.home, 'the name of a directory');
      unknown.push([at, home]);
      at = home.directory;
    }
    for (const [id, home] of unknown.reverse()) {
      path = joined(path, this.nameAt(home));
      this.directories.set(id, path);
    }
    return path;
  }

  private knownPath(directory: FileId): Bytes | undefined {
    return directory === ROOT_ID ? '' : this.directories.get(directory);
  }

  private nameAt(position: Position): Bytes {
    return defined(this.store.get(entries, position), 'the name of a link').name;
  }
}

/** See `Circumstances.paths`. */
export function isCutShort(path: Bytes): boolean {
  return path.endsWith('/');
}

function joined(directory: Bytes, name: Bytes): Bytes {
  if (isCutShort(directory)) return directory;
  return directory.length + 1 + name.length > MAX_PATH_BYTES ? `${directory}/` : `${directory}/${name}`;
}
