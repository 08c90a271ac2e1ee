import { NfsError } from '@weft/nfs';
import type { Flavor } from '@weft/rpc';
import type { Bytes } from '@weft/xdr';
import type { Principal } from './client.ts';

/** One entry of a session's reply cache: what makes a request run exactly once (RFC 8881 §2.10.6.1). */
export class Slot {
  private sequence = 0;
  private state: 'unused' | 'running' | 'answered' = 'unused';
  private principal: Principal;
  /** A reply that was encrypted must not be had again in the clear. */
  private flavor: Flavor = 'none';
  /** The whole COMPOUND reply, if the request asked to have it kept. */
  cachedReply: Bytes | undefined;

  get isRunning(): boolean {
    return this.state === 'running';
  }

  /** Takes the slot for a new request, or finds that the request is a retry. An error changes nothing. */
  admit(sequence: number, principal: Principal, flavor: Flavor): 'new' | 'retry' {
    if (sequence === this.sequence && this.state !== 'unused') {
      if (principal !== this.principal || flavor !== this.flavor) throw new NfsError('SEQ_FALSE_RETRY');
      if (this.state === 'running') throw new NfsError('DELAY');
      return 'retry';
    }
    if (sequence !== (this.sequence + 1) >>> 0) throw new NfsError('SEQ_MISORDERED');
    // A client that gave up on a request, as Linux does on a signal, may reuse the slot before the request ends.
    if (this.state === 'running') throw new NfsError('DELAY');
    this.sequence = sequence;
    this.principal = principal;
    this.flavor = flavor;
    this.state = 'running';
    this.cachedReply = undefined;
    return 'new';
  }

  finish(replyToCache: Bytes | undefined): void {
    this.state = 'answered';
    this.cachedReply = replyToCache;
  }
}
