/** The public form of events, which docs/events.md describes. Fields and types may be added; none may change. */
import { isUtf8 } from 'node:buffer';
import { checkFormatVersion } from '@weft/runtime';

export const EVENT_VERSION = 1;

export const STREAMS = ['files', 'cluster'] as const;
export type StreamKind = (typeof STREAMS)[number];

export interface Path {
  /** Bytes that are not UTF-8 are U+FFFD here. */
  readonly path: string;
  /** Only when `path` is not exact. */
  readonly pathBase64?: string;
}

export interface FileState extends Path {
  readonly fileId: number;
  readonly fileType: string;
  readonly size: number;
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly links: number;
}

export type FileChange = FileState &
  (
    | { readonly type: 'created' | 'linked' | 'removed' | 'attributes-changed' | 'closed-after-write' }
    | { readonly type: 'renamed'; readonly from: Path; readonly replacedFileId?: number }
  );

export type ClusterChange =
  | { readonly type: 'server-joined'; readonly server: string; readonly host: string; readonly port: number }
  | { readonly type: 'server-down' | 'server-back' | 'server-left'; readonly server: string }
  | { readonly type: 'drain-started' | 'drain-cancelled' | 'drain-finished'; readonly server: string }
  | { readonly type: 'server-promoted'; readonly server: string; readonly slots: number }
  | { readonly type: 'slots-moved'; readonly slots: number }
  | { readonly type: 'replicas-changed'; readonly replicas: number }
  | { readonly type: 'mds-elected'; readonly host: string; readonly port: number }
  | { readonly type: 'metadata-copies-changed'; readonly metadataCopies: number }
  | { readonly type: 'health-changed'; readonly health: string; readonly reason: string };

export type GapReason = 'started' | 'overflow' | 'stream-lost' | 'path-too-long' | 'too-many-links' | 'missed';

/** Changes may have happened that no event tells of. With a path, they are all at or below it. */
export interface Gap extends Partial<Path> {
  readonly type: 'gap';
  readonly reason: GapReason;
}

/** An event that has no place in a stream yet. */
export type Happening = { readonly time: string } & (FileChange | ClusterChange | Gap);

export type Event = Happening & {
  readonly version: number;
  readonly id: string;
  /** The id of the event before this one, by which a reader can tell that it has missed none. */
  readonly previous: string | null;
  readonly clusterId: string;
};

export function pathOf(bytes: Buffer): Path {
  const path = bytes.toString('utf8');
  return isUtf8(bytes) ? { path } : { path, pathBase64: bytes.toString('base64') };
}

export function bytesOfPath({ path, pathBase64 }: Path): Buffer {
  return pathBase64 === undefined ? Buffer.from(path) : Buffer.from(pathBase64, 'base64');
}

export function gapNow(reason: GapReason): Happening {
  return { time: new Date().toISOString(), type: 'gap', reason };
}

/** Undefined for a message that is no event: anybody who can reach NATS can publish on the stream's subjects. */
export function decodeEvent(data: Uint8Array): Event | undefined {
  let event: Partial<Event> | null;
  try {
    event = JSON.parse(Buffer.from(data).toString());
  } catch {
    return undefined;
  }
  if (typeof event?.version !== 'number' || typeof event.id !== 'string') return undefined;
  checkFormatVersion('an event', event.version, EVENT_VERSION);
  return event as Event;
}
