/** Extended attributes (RFC 8276 §8.4). */
import { array, bool, enumeration, opaque, struct, u32, u64 } from '@weft/xdr';
import { changeInfo, component, UNKNOWN_ENUM_VALUE } from '../basic-types.ts';

const setting = enumeration({ either: 0, create: 1, replace: 2, unknown: UNKNOWN_ENUM_VALUE }, 'unknown');

export const XATTR_OPERATIONS = {
  GETXATTR: { number: 72, args: struct({ name: component }), result: struct({ value: opaque() }) },
  SETXATTR: { number: 73, args: struct({ how: setting, name: component, value: opaque() }), result: changeInfo },
  LISTXATTRS: {
    number: 74,
    args: struct({ cookie: u64, maxBytes: u32 }),
    result: struct({ cookie: u64, names: array(component), eof: bool }),
  },
  REMOVEXATTR: { number: 75, args: struct({ name: component }), result: changeInfo },
} as const;
