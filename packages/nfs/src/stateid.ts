import { fixedOpaque, type Infer, struct, u32 } from '@weft/xdr';

export const stateid = struct({ seqid: u32, other: fixedOpaque(12) });
export type Stateid = Infer<typeof stateid>;

const ZEROS = '\0'.repeat(12);
const ONES = '\xff'.repeat(12);

/** The special stateids of RFC 8881 §8.2.3. */
export const ANONYMOUS_STATEID: Stateid = { seqid: 0, other: ZEROS };
export const READ_BYPASS_STATEID: Stateid = { seqid: 0xffff_ffff, other: ONES };
export const CURRENT_STATEID: Stateid = { seqid: 1, other: ZEROS };
export const INVALID_STATEID: Stateid = { seqid: 0xffff_ffff, other: ZEROS };

export function isSpecialStateid({ other }: Stateid): boolean {
  return other === ZEROS || other === ONES;
}

export function isSameStateid(a: Stateid, b: Stateid): boolean {
  return a.seqid === b.seqid && a.other === b.other;
}

/** A stateid's seqid wraps to 1, because 0 means "the latest" (RFC 8881 §8.2.2). */
export function nextSeqid(seqid: number): number {
  return seqid === 0xffff_ffff ? 1 : seqid + 1;
}
