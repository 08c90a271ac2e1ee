import { type Args, attributeMask, bitmapOf, intersects, isSubset, OPERATIONS, type Operation } from '@weft/nfs';
import { Reader, XdrError } from '@weft/xdr';
import type { Compound } from './compound.ts';
import { hasCredentialOf } from './state-protection.ts';

const { GETATTR, SETATTR } = OPERATIONS;
const BY_NUMBER = new Map(Object.values<Operation>(OPERATIONS).map((operation) => [operation.number, operation]));
const DELEGATED_TIMES = attributeMask('delegatedAccessTime', 'delegatedModifyTime');

/**
 * Whether the operations after the running one do nothing but give up state, with a machine's credential that must be
 * allowed for that (RFC 8881 §18.35.3), whatever flavour the file otherwise needs. Linux adds a GETATTR, and sets the
 * times that it kept under a delegation.
 */
export function isCleanupByMachine({ call, sequenced, index, operationCount }: Compound): boolean {
  const client = sequenced?.session.client;
  if (!client?.protection || !hasCredentialOf(client, call)) return false;
  const rest = new Reader(call.unread());
  let givesUpState = false;
  try {
    for (let left = operationCount - index - 1; left > 0; left--) {
      const operation = BY_NUMBER.get(rest.u32());
      if (!operation) return false;
      const args = operation.args.decode(rest);
      const isAllowed = intersects(client.protection.mustAllow, bitmapOf([operation.number]));
      const setsTimes = operation === SETATTR && isSubset((args as Args<'SETATTR'>).attributes.mask, DELEGATED_TIMES);
      if (!isAllowed && !setsTimes && operation !== GETATTR) return false;
      givesUpState ||= isAllowed;
    }
  } catch (error) {
    if (error instanceof XdrError) return false;
    throw error;
  }
  return givesUpState;
}
