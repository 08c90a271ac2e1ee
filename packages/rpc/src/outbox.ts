import type { Socket } from 'node:net';
import type { Writer } from '@weft/xdr';
import { LAST_FRAGMENT, MARK_BYTES } from './record-assembler.ts';

/** This much is sent at once, while it is still in the processor's cache. */
const FLUSH_BYTES = 64 * 1024;

/** Sends records. The small ones of one turn of the event loop go out in one system call. */
export class Outbox {
  private chunks: Buffer[] = [];
  private callbacks: (() => void)[] = [];
  private bytes = 0;
  private isScheduled = false;

  constructor(private readonly socket: Socket) {}

  /**
   * `message` starts with a word that is left for the record mark. `done` is called once the socket no longer needs
   * the message's memory, whether or not it was sent.
   */
  send(message: Writer, done: () => void): void {
    message.patch(0, LAST_FRAGMENT + message.length - MARK_BYTES);
    for (const chunk of message.chunks()) this.chunks.push(chunk);
    this.callbacks.push(done);
    this.bytes += message.length;
    if (this.bytes >= FLUSH_BYTES) this.flush();
    else if (!this.isScheduled) {
      this.isScheduled = true;
      setImmediate(this.flushScheduled);
    }
  }

  private readonly flushScheduled = (): void => {
    this.isScheduled = false;
    this.flush();
  };

  private flush(): void {
    const { chunks, callbacks, socket } = this;
    const last = chunks.pop();
    if (!last) return;
    this.chunks = [];
    this.callbacks = [];
    this.bytes = 0;
    const finish = (): void => {
      for (const done of callbacks.splice(0)) done();
    };
    socket.cork();
    for (const chunk of chunks) socket.write(chunk);
    socket.write(last, finish);
    socket.uncork();
    // Node would call back later. Letting go now means that the next reply reuses memory that is still in the cache.
    if (socket.writableLength === 0) finish();
  }
}
