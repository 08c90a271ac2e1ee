/** What a server sends to a client (RFC 8881 §19 and §20, and RFC 7862 §16). */
import { array, bool, type Codec, type Infer, nothing, opaque, struct, u32, u64, union } from '@weft/xdr';
import { packedAttributes } from '../attributes.ts';
import { filehandle, fileSystemId, sessionId, stateOwner } from '../basic-types.ts';
import { bitmap } from '../bitmap.ts';
import { ioMode, layoutType } from '../layout-types.ts';
import { stateid } from '../stateid.ts';
import { type Status, status } from '../status.ts';
import type { ArgsOf, ResultOf } from './operation.ts';
import { type WriteOutcome, writeOutcome } from './range-operations.ts';
import { slotUse } from './session-operations.ts';

/** The number in the protocol's XDR, and the one that clients listen for. §18.36.3 says 4 in error. */
export const CALLBACK_VERSION = 1;

export const callbackHeader = struct({ tag: opaque(), minorVersion: u32, ident: u32, operations: u32 });

/** Requests whose replies the client must have seen before it acts on a callback (§2.10.6.3). */
const referringCalls = struct({ sessionId, calls: array(struct({ sequence: u32, slot: u32 })) });
export type ReferringCalls = Infer<typeof referringCalls>;

type OffloadEnd = WriteOutcomeEnd | { readonly status: Exclude<Status, 'OK'>; readonly count: bigint };
type WriteOutcomeEnd = WriteOutcome & { readonly status: 'OK' };

/** A union with a default arm: after any failure comes the count alone. */
const offloadEnd: Codec<OffloadEnd> = {
  encode(writer, end) {
    status.encode(writer, end.status);
    if (end.status === 'OK') writeOutcome.encode(writer, end);
    else writer.u64(end.count);
  },
  decode(reader) {
    const ending = status.decode(reader);
    return ending === 'OK'
      ? { status: ending, ...writeOutcome.decode(reader) }
      : { status: ending, count: reader.u64() };
  },
};

export const CALLBACKS = {
  CB_GETATTR: { number: 3, args: struct({ filehandle, mask: bitmap }), result: packedAttributes },
  CB_RECALL: { number: 4, args: struct({ stateid, truncate: bool, filehandle }), result: nothing },
  CB_LAYOUTRECALL: {
    number: 5,
    args: struct({
      type: layoutType,
      ioMode,
      changed: bool,
      scope: union({
        file: [1, { filehandle, offset: u64, length: u64, stateid }],
        fileSystem: [2, { fileSystemId }],
        all: [3],
      }),
    }),
    result: nothing,
  },
  CB_RECALL_ANY: { number: 8, args: struct({ keep: u32, kinds: bitmap }), result: nothing },
  CB_SEQUENCE: {
    number: 11,
    args: struct({ ...slotUse, cacheThis: bool, referring: array(referringCalls) }),
    result: struct({ ...slotUse, targetHighestSlot: u32 }),
  },
  CB_NOTIFY_LOCK: { number: 13, args: struct({ filehandle, owner: stateOwner }), result: nothing },
  CB_NOTIFY_DEVICEID: {
    number: 14,
    args: struct({ changes: array(struct({ mask: bitmap, values: opaque() })) }),
    result: nothing,
  },
  CB_OFFLOAD: { number: 15, args: struct({ filehandle, stateid, end: offloadEnd }), result: nothing },
} as const;

/** The callbacks that follow a CB_SEQUENCE. */
export type CallbackName = Exclude<keyof typeof CALLBACKS, 'CB_SEQUENCE'>;
export type CallbackArgs<Name extends CallbackName> = ArgsOf<(typeof CALLBACKS)[Name]>;
export type CallbackResult<Name extends CallbackName> = ResultOf<(typeof CALLBACKS)[Name]>;
