/** pNFS (RFC 8881 §18.40 to §18.44, and RFC 7862 §15.6 and §15.7). */
import { array, bool, nothing, opaque, optional, struct, u32, u64, union } from '@weft/xdr';
import { time, verifier } from '../basic-types.ts';
import { bitmap } from '../bitmap.ts';
import { deviceId, ioMode, layoutSegment, layoutType, typedBody } from '../layout-types.ts';
import { stateid } from '../stateid.ts';

const ioCounts = struct({ count: u64, bytes: u64 });

export const LAYOUT_OPERATIONS = {
  GETDEVICEINFO: {
    number: 47,
    args: struct({ deviceId, type: layoutType, maxBytes: u32, notifications: bitmap }),
    result: struct({ device: typedBody, notifications: bitmap }),
    failures: { TOOSMALL: struct({ neededBytes: u32 }) },
  },
  GETDEVICELIST: {
    number: 48,
    args: struct({ type: layoutType, maxDevices: u32, cookie: u64, verifier }),
    result: struct({ cookie: u64, verifier, deviceIds: array(deviceId), eof: bool }),
  },
  LAYOUTCOMMIT: {
    number: 49,
    args: struct({
      offset: u64,
      length: u64,
      reclaim: bool,
      stateid,
      lastWriteOffset: optional(u64),
      modifyTime: optional(time),
      update: typedBody,
    }),
    result: struct({ newSize: optional(u64) }),
  },
  LAYOUTGET: {
    number: 50,
    args: struct({
      signalAvailable: bool,
      type: layoutType,
      ioMode,
      offset: u64,
      length: u64,
      minLength: u64,
      stateid,
      maxBytes: u32,
    }),
    result: struct({ returnOnClose: bool, stateid, segments: array(layoutSegment) }),
    failures: { LAYOUTTRYLATER: struct({ willSignal: bool }) },
  },
  LAYOUTRETURN: {
    number: 51,
    args: struct({
      reclaim: bool,
      type: layoutType,
      ioMode,
      scope: union({ file: [1, { offset: u64, length: u64, stateid, body: opaque() }], fileSystem: [2], all: [3] }),
    }),
    result: struct({ stateid: optional(stateid) }),
  },
  LAYOUTERROR: {
    number: 64,
    args: struct({
      offset: u64,
      length: u64,
      stateid,
      errors: array(struct({ deviceId, status: u32, operation: u32 })),
    }),
    result: nothing,
  },
  LAYOUTSTATS: {
    number: 65,
    args: struct({ offset: u64, length: u64, stateid, read: ioCounts, written: ioCounts, deviceId, update: typedBody }),
    result: nothing,
  },
} as const;
