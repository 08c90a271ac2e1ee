/** Client IDs and sessions (RFC 8881 §18.33 to §18.37, §18.46, §18.47, §18.50 and §18.51). */
import { AUTH_NONE, AUTH_SYS, systemCredential } from '@weft/rpc';
import {
  array,
  bool,
  enumeration,
  type Infer,
  nothing,
  opaque,
  optional,
  struct,
  text,
  u32,
  u64,
  union,
} from '@weft/xdr';
import { identifier, sessionId, time, verifier } from '../basic-types.ts';
import { bitmap } from '../bitmap.ts';

export const EXCHANGE_FLAGS = {
  supportsReferrals: 0x1,
  supportsMigration: 0x2,
  supportsFencing: 0x4,
  bindsPrincipal: 0x100,
  plainServer: 0x1_0000,
  metadataServer: 0x2_0000,
  dataServer: 0x4_0000,
  update: 0x4000_0000,
  confirmed: 0x8000_0000,
} as const;

export const SESSION_FLAGS = { persist: 1, backchannel: 2, rdma: 4 } as const;

export const SEQUENCE_FLAGS = {
  callbackPathDown: 0x1,
  callbackContextsExpired: 0x4,
  delegationRevoked: 0x40,
  sessionCallbackPathDown: 0x200,
} as const;

const protectedOperations = { mustEnforce: bitmap, mustAllow: bitmap };
const stateProtection = union({
  none: [0],
  machine: [1, protectedOperations],
  ssv: [2, { ...protectedOperations, hashes: array(opaque()), ciphers: array(opaque()), window: u32, handles: u32 }],
});

const implementation = optional(struct({ domain: text(), name: text(), date: time }));

const channelLimits = struct({
  headerPadBytes: u32,
  maxRequestBytes: u32,
  maxReplyBytes: u32,
  maxCachedReplyBytes: u32,
  maxOperations: u32,
  slots: u32,
  rdmaReadDepth: optional(u32),
});
export type ChannelLimits = Infer<typeof channelLimits>;

const callbackSecurity = union({
  none: [AUTH_NONE],
  system: [AUTH_SYS, { user: systemCredential }],
  gss: [6, { service: u32, serverHandle: opaque(), clientHandle: opaque() }],
});
const callbackTarget = { callbackProgram: u32, callbackSecurity: array(callbackSecurity, 16) };

export const slotUse = { sessionId, sequence: u32, slot: u32, highestSlot: u32 };

export const SESSION_OPERATIONS = {
  BACKCHANNEL_CTL: { number: 40, args: struct(callbackTarget), result: nothing },
  BIND_CONN_TO_SESSION: {
    number: 41,
    args: struct({
      sessionId,
      direction: enumeration({ fore: 1, back: 2, foreOrBoth: 3, backOrBoth: 7 }),
      rdma: bool,
    }),
    result: struct({ sessionId, direction: enumeration({ fore: 1, back: 2, both: 3 }), rdma: bool }),
  },
  EXCHANGE_ID: {
    number: 42,
    args: struct({ verifier, owner: identifier, flags: u32, protection: stateProtection, implementation }),
    result: struct({
      clientId: u64,
      sequence: u32,
      flags: u32,
      protection: union({ none: [0], machine: [1, protectedOperations] }),
      serverMinorId: u64,
      serverMajorId: identifier,
      serverScope: identifier,
      implementation,
    }),
  },
  CREATE_SESSION: {
    number: 43,
    args: struct({
      clientId: u64,
      sequence: u32,
      flags: u32,
      fore: channelLimits,
      back: channelLimits,
      ...callbackTarget,
    }),
    result: struct({ sessionId, sequence: u32, flags: u32, fore: channelLimits, back: channelLimits }),
  },
  DESTROY_SESSION: { number: 44, args: struct({ sessionId }), result: nothing },
  SEQUENCE: {
    number: 53,
    args: struct({ ...slotUse, cacheThis: bool }),
    result: struct({ ...slotUse, targetHighestSlot: u32, flags: u32 }),
  },
  SET_SSV: { number: 54, args: struct({ secret: opaque(), digest: opaque() }), result: struct({ digest: opaque() }) },
  DESTROY_CLIENTID: { number: 57, args: struct({ clientId: u64 }), result: nothing },
  RECLAIM_COMPLETE: { number: 58, args: struct({ oneFileSystem: bool }), result: nothing },
} as const;
