import { type Args, NfsError, OPERATIONS, type OperationName, type ReferringCalls, type Result } from '@weft/nfs';
import { affordablePayloadBytes, type Call, type Identities, MAX_RECORD_BYTES } from '@weft/rpc';
import type { Eventually } from '@weft/runtime';
import type { Client } from './client.ts';
import type { Session } from './session.ts';
import type { Slot } from './slot.ts';

/** What a result has beside its data. A hole between two segments of data saves more than its description takes. */
const OVERHEAD_BYTES = { READ: 16, READ_PLUS: 76 };

/** What SEQUENCE established for the rest of a COMPOUND. */
export interface Sequenced {
  readonly session: Session;
  readonly slot: Slot;
  readonly args: Args<'SEQUENCE'>;
  readonly isRetry: boolean;
}

/** One COMPOUND while it runs. */
export class Compound {
  /** The position of the operation that is running. */
  index = 0;
  sequenced: Sequenced | undefined;
  readonly startedAtMs = performance.now();
  /** The number of the operation that its duration is counted under. */
  mainOperation = 0;
  /** Whether it has begun something that must not be done twice. */
  isIrreversible = false;

  constructor(
    readonly call: Call,
    readonly minorVersion: number,
    readonly operationCount: number,
    /** The names of users and groups, where Kerberos is on. */
    readonly identities: Identities | undefined,
  ) {}

  get session(): Session {
    if (!this.sequenced) throw new NfsError('OP_NOT_IN_SESSION');
    return this.sequenced.session;
  }

  get client(): Client {
    return this.session.client;
  }

  isFollowedBy(name: OperationName): boolean {
    return this.index + 1 < this.operationCount && this.call.args.peek() === OPERATIONS[name].number;
  }

  /** How a callback refers to this request. NFSv4.0 has no use for it. */
  get reference(): ReferringCalls {
    const { sessionId = '', sequence = 0, slot = 0 } = this.sequenced?.args ?? {};
    return { sessionId, calls: [{ sequence, slot }] };
  }

  /** The bytes that can still be added to the reply. */
  get replyRoom(): number {
    if (!this.sequenced) return MAX_RECORD_BYTES - this.call.replyBytes;
    const { maxReplyBytes, maxCachedReplyBytes } = this.sequenced.session.limits;
    return (this.sequenced.args.cacheThis ? maxCachedReplyBytes : maxReplyBytes) - this.call.replyBytes;
  }

  /** How much of a READ of `count` bytes to serve. It is short where the session's replies are too small for it all, or memory is. */
  readableCount(count: number, operation: keyof typeof OVERHEAD_BYTES = 'READ'): number {
    const room = this.replyRoom - OVERHEAD_BYTES[operation];
    return Math.min(count, affordablePayloadBytes(), Math.max(1, room - (room % 4)));
  }

  /** RFC 8881 §2.10.6.4 */
  requireReplyRoom(bytes: number): void {
    if (bytes <= this.replyRoom) return;
    const fitsUncached = this.sequenced && this.call.replyBytes + bytes <= this.sequenced.session.limits.maxReplyBytes;
    throw new NfsError(fitsUncached ? 'REP_TOO_BIG_TO_CACHE' : 'REP_TOO_BIG');
  }
}

/** Carries out one operation. It fails by throwing an `NfsError`. */
export type Handler<Context, Name extends OperationName> = (
  context: Context,
  args: Args<Name>,
) => Eventually<Result<Name>>;

export type Handlers<Context> = { readonly [Name in OperationName]?: Handler<Context, Name> };
