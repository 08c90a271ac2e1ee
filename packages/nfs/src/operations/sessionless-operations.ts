/** What only NFSv4.0 has, in place of sessions (RFC 7530 §16). */
import { nothing, struct, u32, u64 } from '@weft/xdr';
import { identifier, stateOwner, verifier } from '../basic-types.ts';
import { networkAddress } from '../layout-types.ts';
import { stateid } from '../stateid.ts';

const confirmation = struct({ clientId: u64, verifier });

export const SESSIONLESS_OPERATIONS = {
  OPEN_CONFIRM: { number: 20, args: struct({ stateid, seqid: u32 }), result: stateid },
  RENEW: { number: 30, args: struct({ clientId: u64 }), result: nothing },
  SETCLIENTID: {
    number: 35,
    args: struct({ verifier, owner: identifier, callbackProgram: u32, callbackAddress: networkAddress, ident: u32 }),
    result: confirmation,
    failures: { CLID_INUSE: networkAddress },
  },
  SETCLIENTID_CONFIRM: { number: 36, args: confirmation, result: nothing },
  RELEASE_LOCKOWNER: { number: 39, args: struct({ owner: stateOwner }), result: nothing },
} as const;
