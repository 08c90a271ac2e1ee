import type { Socket } from 'node:net';
import type { Writer } from '@weft/xdr';
import { buffers, MEDIUM_BUFFER_BYTES } from './buffer-pool.ts';
import { LAST_FRAGMENT, MARK_BYTES } from './record-assembler.ts';

/** This much is sent at once, while it is still in the processor's cache. */
const FLUSH_BYTES = 64 * 1024;

/** Sends records. The small ones of one turn of the event loop go out in one system call. */
export class Outbox {
  private messages: Writer[] = [];
  private callbacks: (() => void)[] = [];
  private bytes = 0;
  private isScheduled = false;

  /** The socket is replaced when the connection turns to TLS. */
  constructor(public socket: Socket) {}

  /**
   * `message` starts with a word that is left for the record mark. `done` is called once the socket no longer needs
   * the message's memory, whether or not it was sent.
   */
  send(message: Writer, done: () => void): void {
    message.patch(0, LAST_FRAGMENT + message.length - MARK_BYTES);
    this.messages.push(message);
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
    const { messages, callbacks, bytes, socket } = this;
    if (bytes === 0) return;
    this.messages = [];
    this.callbacks = [];
    this.bytes = 0;
    let isFinished = false;
    const finish = (): void => {
      if (isFinished) return;
      isFinished = true;
      for (const done of callbacks) done();
    };
    if (bytes > MEDIUM_BUFFER_BYTES) this.writeInPlace(messages, finish);
    else {
      // A stream spends more on each chunk than copying a few kilobytes takes.
      const gathered = buffers.take(bytes);
      callbacks.push(() => buffers.give(gathered));
      let end = 0;
      for (const message of messages) end = message.copyTo(gathered, end);
      socket.write(end === gathered.length ? gathered : gathered.subarray(0, end), finish);
    }
    // Node would call back later. Letting go now means that the next reply reuses memory that is still in the cache.
    if (socket.writableLength === 0) finish();
  }

  private writeInPlace(messages: readonly Writer[], finish: () => void): void {
    const { socket } = this;
    const chunks = messages.flatMap((message) => message.chunks());
    const last = chunks.pop() as Buffer;
    socket.cork();
    for (const chunk of chunks) socket.write(chunk);
    socket.write(last, finish);
    socket.uncork();
  }
}
