import { type FileId, type Origin, ROOT_ID } from '@weft/cluster';
import { RecentCache } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { Boundaries } from '../namespace/namespace.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import { extraLinks, inodes, orphans } from '../store/schema.ts';
import { type Export, type ExportTable, judge, type Verdict } from './rules.ts';

const CACHED_FILES = 65_536;
const CACHED_ORIGINS = 4096;
/** A file's further names give it no further exports. */
const MOST_LINKS_TRACED = 256;

/** The files under an export's directory, but for those under another's. */
export class Area {
  /** Equal for areas that give every client the same. */
  readonly terms: string;
  private readonly verdicts = new RecentCache<string, Verdict>(CACHED_ORIGINS);

  constructor(
    readonly root: FileId,
    readonly exported: Export,
    private readonly within: ExportTable['within'],
  ) {
    this.terms = JSON.stringify([exported.rules, within]);
  }

  verdictFor(origin: Origin): Verdict {
    const known = this.verdicts.get(origin.key);
    if (known) return known;
    const verdict = judge(this.exported.rules, this.within, origin);
    this.verdicts.set(origin.key, verdict);
    return verdict;
  }
}

/** The directory of an export, or one on the way to it. */
export interface Junction {
  readonly id: FileId;
  /** That of its name. */
  readonly cookie: number;
  readonly children: Map<Bytes, Junction>;
  /** The exports that are further down. */
  readonly beneath: Area[];
  /** The export that begins here. */
  area?: Area;
}

export function newJunction(id: FileId, cookie: number): Junction {
  return { id, cookie, children: new Map(), beneath: [] };
}

const NOWHERE: readonly Area[] = [];

/**
 * Knows which export a file is in, by tracing its names towards the root. So a filehandle need not say, and stays good
 * when the exports change. Junctions never move and nothing moves between exports, so what was traced once stays true.
 */
export class ExportTree implements Boundaries {
  private junctions = new Map<FileId, Junction>();
  /** Set when the root is the only export, and there is nothing to trace. */
  private everywhere: readonly Area[] | undefined;
  private directories = new RecentCache<FileId, readonly Area[]>(CACHED_FILES);
  private linked = new RecentCache<FileId, { change: bigint; areas: readonly Area[] }>(CACHED_FILES);

  constructor(private readonly store: MetadataStore) {}

  replace(root: Junction): void {
    const all = (junction: Junction): Junction[] => [junction, ...[...junction.children.values()].flatMap(all)];
    this.junctions = new Map(all(root).map((junction) => [junction.id, junction]));
    this.everywhere = root.area && root.children.size === 0 ? [root.area] : undefined;
    this.directories = new RecentCache(CACHED_FILES);
    this.linked = new RecentCache(CACHED_FILES);
  }

  junction(file: FileId): Junction | undefined {
    return this.junctions.get(file);
  }

  /** There are several only for a file that got its names before they were in different exports. */
  areasOf(file: FileId): readonly Area[] {
    if (this.everywhere) return this.everywhere;
    const inode = this.store.get(inodes, file);
    if (!inode) return NOWHERE;
    const { type, links, home, attributeOf, change } = inode;
    if (links === 0) return this.areaOfOrphan(file);
    if (attributeOf !== undefined) return this.areasOf(attributeOf);
    if (type === 'directory') return this.areaAround(file);
    if (links === 1 && home) return this.areaAround(home.directory);

    const known = this.linked.get(file);
    if (known?.change === change) return known.areas;
    const others = this.store.list(extraLinks, { file, directory: ROOT_ID, cookie: 0 }, MOST_LINKS_TRACED);
    const directories = [home?.directory, ...others.map(([{ directory }]) => directory)];
    const areas = [...new Set(directories.flatMap((directory) => this.areaAround(directory)))];
    this.linked.set(file, { change, areas });
    return areas;
  }

  isPinned(file: FileId): boolean {
    return this.junctions.has(file);
  }

  areTogether(file: FileId, directory: FileId): boolean {
    const [area] = this.areasOf(directory);
    return area !== undefined && this.areasOf(file).includes(area);
  }

  exportRootOf(directory: FileId): FileId {
    return this.areasOf(directory)[0]?.root ?? ROOT_ID;
  }

  private areaOfOrphan(file: FileId): readonly Area[] {
    const last = this.store.get(orphans, file);
    if (!last) return NOWHERE;
    return this.store.get(inodes, last.directory) ? this.areasOf(last.directory) : this.areaAround(last.exportRoot);
  }

  /** One, or none. */
  private areaAround(directory: FileId | undefined): readonly Area[] {
    const passed: FileId[] = [];
    let areas: readonly Area[] | undefined;
    for (let at = directory; at !== undefined; at = this.store.get(inodes, at)?.home?.directory) {
      areas = this.directories.get(at);
      if (areas) break;
      passed.push(at);
      const area = this.junctions.get(at)?.area;
      areas = area && [area];
      if (areas) break;
    }
    for (const each of passed.reverse()) this.directories.set(each, areas ?? NOWHERE);
    return areas ?? NOWHERE;
  }
}
