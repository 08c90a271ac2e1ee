/** Turns the events of the journal into those of the feed. Pure functions. */
import { type GapReason, gapNow, type Happening, type Path, pathOf } from '@weft/events';
import { type Bytes, bufferOfBytes } from '@weft/xdr';
import type { NotedEvent } from '../store/schema.ts';
import { isCutShort } from './witness.ts';

const TYPES = {
  created: 'created',
  linked: 'linked',
  removed: 'removed',
  attributesSet: 'attributes-changed',
  closedAfterWriting: 'closed-after-write',
} as const;

/** One for each path. A change whose paths are not known in full becomes a gap, as narrow as what is known allows. */
export function happeningsOf({ event, circumstances }: NotedEvent): Happening[] {
  if (event.kind === 'written') return [];
  if (!circumstances) return [gapNow('started')];
  const { atMs, paths, type: fileType, size, mode, uid, gid, links } = circumstances;
  const time = new Date(atMs).toISOString();
  const file = { fileId: event.file, fileType, size: Number(size), mode, uid, gid, links };
  const gap = (reason: GapReason, below: Bytes): Happening => ({ time, type: 'gap', reason, ...shown(below) });

  if (event.kind === 'renamed') {
    const [to = '', from = ''] = paths;
    if (paths.some(isCutShort)) return [gap('path-too-long', commonDirectory(to, from))];
    return [{ time, type: 'renamed', ...shown(to), from: shown(from), ...file, replacedFileId: event.replaced }];
  }
  if (paths.length === 0 && links > 0) return [gap('too-many-links', '')];
  return paths.map((path) =>
    isCutShort(path)
      ? gap('path-too-long', path.slice(0, -1))
      : { time, type: TYPES[event.kind], ...shown(path), ...file },
  );
}

function shown(path: Bytes): Path {
  return pathOf(bufferOfBytes(path || '/'));
}

function commonDirectory(a: Bytes, b: Bytes): Bytes {
  let same = 0;
  while (same < a.length && a[same] === b[same]) same++;
  return a.slice(0, a.lastIndexOf('/', same - 1));
}
