import { type Attributes, isSubset, NfsError, nsOfTime, type PackedAttributes, unpackAttributes } from '@weft/nfs';
import type { Bytes } from '@weft/xdr';
import type { AttributeChanges, TimeChange } from '../namespace/attribute-changes.ts';
import { SETTABLE, SUPPORTED } from './attribute-values.ts';

const MODE_BITS = 0o7777;
/** One more is -1, which system calls take for "no change". */
const HIGHEST_ID = 0xffff_fffe;

/** Reads the attributes of a SETATTR, a CREATE or an OPEN. */
export function requestedChanges(packed: PackedAttributes): AttributeChanges {
  if (!isSubset(packed.mask, SUPPORTED)) throw new NfsError('ATTRNOTSUPP');
  if (!isSubset(packed.mask, SETTABLE)) throw new NfsError('INVAL');
  const { mode, size, owner, group, setAccessTime, setModifyTime } = unpackAttributes(packed);
  if (mode !== undefined && mode > MODE_BITS) throw new NfsError('INVAL');
  return {
    mode,
    size,
    uid: idOf(owner),
    gid: idOf(group),
    accessTime: timeOf(setAccessTime),
    modifyTime: timeOf(setModifyTime),
  };
}

/** Owners are numbers, as AUTH_SYS clients send them (RFC 8881 §5.9). */
function idOf(name: Bytes | undefined): number | undefined {
  if (name === undefined) return undefined;
  if (name === '') throw new NfsError('INVAL');
  if (!/^(0|[1-9]\d{0,9})$/.test(name) || Number(name) > HIGHEST_ID) throw new NfsError('BADOWNER');
  return Number(name);
}

function timeOf(request: Attributes['setModifyTime']): TimeChange | undefined {
  if (request?.kind !== 'clientTime') return request && 'now';
  if (request.time.nanoseconds > 999_999_999) throw new NfsError('INVAL');
  return nsOfTime(request.time);
}
