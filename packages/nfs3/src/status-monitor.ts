/** The part of the network status monitor that hosts use between them (the Open Group's XNFS, chapter 11). */
import { bool, nothing, opaque, struct, u32 } from '@weft/xdr';

const host = opaque(1024);

/** A host's state is odd while it is up, and rises with each restart. */
export const STATUS_MONITOR = {
  number: 100024,
  version: 1,
  procedures: {
    STAT: { number: 1, args: struct({ host }), result: struct({ hasFailed: bool, state: u32 }) },
    NOTIFY: { number: 6, args: struct({ host, state: u32 }), result: nothing },
  },
} as const;
