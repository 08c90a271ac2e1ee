import type { Socket } from 'node:net';
import { buffers } from './buffer-pool.ts';

/** The time allowed is counted in checks, so that a pause of this process is not held against the peer. */
const CHECKS = 10;
/** When memory is scarce, a peer that holds some and moves less than this between two checks has stalled. */
const CRAWL_BYTES = 16 * 1024;

const COMPLAINTS = {
  call: 'it made no call, or left a TLS handshake unfinished',
  record: 'it left a record unfinished',
  reading: 'it does not read its replies',
};

export type Debt = keyof typeof COMPLAINTS;

export class Stalled extends Error {
  constructor(readonly debt: Debt) {
    super(COMPLAINTS[debt]);
  }
}

export interface Watch {
  readonly tcp: Socket;
  readonly limitMs: number;
  /** What the peer has yet to do, and a number that changes when it has earned its time anew. */
  owed(): { readonly debt: Debt; readonly progress: number } | undefined;
  onStall(stall: Stalled): void;
}

/** Finds a peer that holds a place or memory that others need. Returns the function that ends the watch. */
export function watchForStall({ tcp, limitMs, owed, onStall }: Watch): () => void {
  let before: ReturnType<typeof owed>;
  let bytesBefore = 0;
  let checks = 0;
  const timer = setInterval(() => {
    const now = owed();
    const bytes = tcp.bytesRead + sentBytes(tcp);
    const persists = now !== undefined && now.debt === before?.debt;
    const isCrawling = persists && now.debt !== 'call' && bytes - bytesBefore < CRAWL_BYTES;
    checks = persists && now.progress === before?.progress ? checks + 1 : 1;
    [before, bytesBefore] = [now, bytes];
    if (now && (checks >= CHECKS || (isCrawling && buffers.isScarce))) onStall(new Stalled(now.debt));
  }, limitMs / CHECKS).unref();
  return () => clearInterval(timer);
}

/** What the kernel has taken. The socket's own figures move only when a whole write, of up to megabytes, is done. */
export function sentBytes(tcp: Socket): number {
  const { _handle: handle } = tcp as Socket & { _handle: { bytesWritten: number; writeQueueSize: number } | null };
  return handle ? handle.bytesWritten - handle.writeQueueSize : 0;
}
