import { type Attributes, isSubset, NfsError, nsOfTime, type PackedAttributes, unpackAttributes } from '@weft/nfs';
import type { Bytes } from '@weft/xdr';
import type { AttributeChanges, TimeChange } from '../namespace/attribute-changes.ts';
import type { AttributeOffer } from './attribute-offer.ts';

const MODE_BITS = 0o7777;
/** The most that Linux sends or takes. */
const MAX_LABEL_BYTES = 2048;
/** One more is -1, which system calls take for "no change". */
const HIGHEST_ID = 0xffff_fffe;

/** Reads the attributes of a SETATTR, a CREATE or an OPEN. */
export function requestedChanges(offer: AttributeOffer, packed: PackedAttributes): AttributeChanges {
  if (!isSubset(packed.mask, offer.supported)) throw new NfsError('ATTRNOTSUPP');
  if (!isSubset(packed.mask, offer.settable)) throw new NfsError('INVAL');
  const attributes = unpackAttributes(packed);
  const { size, owner, group, setAccessTime, setModifyTime, label } = attributes;
  if (label && label.data.length > MAX_LABEL_BYTES) throw new NfsError('BADLABEL');
  return {
    mode: modeOf(attributes),
    label,
    size,
    uid: idOf(owner),
    gid: idOf(group),
    accessTime: timeOf(setAccessTime),
    modifyTime: timeOf(setModifyTime),
  };
}

/** With no inherited ACL, the umask always applies (RFC 8275 §5). */
function modeOf({ mode, modeWithUmask }: Attributes): number | undefined {
  const { mode: given = mode, umask = 0 } = modeWithUmask ?? {};
  if ((given ?? 0) > MODE_BITS || umask > 0o777 || (modeWithUmask && mode !== undefined)) throw new NfsError('INVAL');
  return given === undefined ? undefined : given & ~umask;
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
