import type { FileId, FillSource } from '@weft/cluster';
import type { ApplicationBlocks, NfsError } from '@weft/nfs';
import type { Eventually } from '@weft/runtime';
import type { DataServers } from '../data/data-servers.ts';
import type { Ranges } from '../data/ranges.ts';
import { loadInode } from '../namespace/inode.ts';
import type { MetadataStore } from '../store/metadata-store.ts';

/** Where a transfer's bytes come from. Offsets are the source's own. */
export interface Source {
  readonly start: bigint;
  /** For a file of this cluster. */
  readonly file?: FileId;
  /** For another server, its address. */
  readonly server?: string;
  /** How many bytes from `offset` on are in one place. */
  roomAt(offset: bigint): number;
  locate(offset: bigint): Eventually<FillSource>;
  /** No data comes between `offset` and the result, which is `end` at most. */
  nextData(offset: bigint, end: bigint): Eventually<bigint>;
  /** Whether a piece that failed like this may succeed after another `locate`. */
  mayRecover?(error: NfsError, located: FillSource): boolean;
  close?(): void;
}

export function fileSource(
  { store, servers, ranges }: { store: MetadataStore; servers: DataServers; ranges: Ranges },
  file: FileId,
  start: bigint,
): Source {
  const placeOf = (offset: bigint) => servers.striping.locate(loadInode(store, file).firstSlot, offset);
  return {
    start,
    file,
    roomAt: (offset) => placeOf(offset).room,
    locate(offset) {
      const link = servers.leaderOf(placeOf(offset).slot);
      return { kind: 'cluster', offset, server: link.name, attachment: link.id, file };
    },
    nextData: (offset, end) => ranges.seek(file, 'data', offset, end),
  };
}

export function blockSource(blocks: ApplicationBlocks): Source {
  return {
    start: blocks.offset,
    roomAt: () => Number.POSITIVE_INFINITY,
    locate: (offset) => ({ kind: 'blocks', offset, blocks }),
    nextData: (offset) => offset,
  };
}
