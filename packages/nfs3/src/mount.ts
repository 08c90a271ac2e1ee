/** MOUNT version 3 (RFC 1813 §5). */
import { array, list, nothing, opaque, struct, u32, union } from '@weft/xdr';
import { handle3, STATUS3_NUMBERS } from './types.ts';

const { OK, NOENT, ACCESS, NOTDIR, INVAL, NAMETOOLONG, SERVERFAULT } = STATUS3_NUMBERS;
const path = opaque(1024);
const hostName = opaque(255);

export const MOUNT = {
  number: 100005,
  version: 3,
  procedures: {
    MNT: {
      number: 1,
      args: path,
      result: union({
        OK: [OK, { handle: handle3, flavors: array(u32) }],
        ...{ NOENT: [NOENT], ACCESS: [ACCESS], NOTDIR: [NOTDIR], INVAL: [INVAL] },
        ...{ NAMETOOLONG: [NAMETOOLONG], SERVERFAULT: [SERVERFAULT] },
      }),
    },
    DUMP: { number: 2, args: nothing, result: list(struct({ host: hostName, path })) },
    UMNT: { number: 3, args: path, result: nothing },
    UMNTALL: { number: 4, args: nothing, result: nothing },
    EXPORT: { number: 5, args: nothing, result: list(struct({ path, clients: list(hostName) })) },
  },
} as const;
