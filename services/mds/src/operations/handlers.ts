import type { Handlers } from '@weft/nfs-server';
import { access, getAttributes, setAttributes, verify, verifyDifferent } from './attributes.ts';
import type { Context } from './context.ts';
import { getDeviceInfo, getDeviceList } from './devices.ts';
import * as filehandles from './filehandles.ts';
import { commit, read, write } from './io.ts';
import { commitLayout, getLayout, returnLayout } from './layouts.ts';
import { lock, testLock, unlock } from './locks.ts';
import { create, link, readLink, remove, rename } from './names.ts';
import { open } from './open.ts';
import { readDirectory } from './read-directory.ts';
import { close, downgrade, freeStateid, reclaimComplete, testStateids } from './stateids.ts';

export const HANDLERS: Handlers<Context> = {
  ACCESS: access,
  CLOSE: close,
  COMMIT: commit,
  CREATE: create,
  FREE_STATEID: freeStateid,
  GETATTR: getAttributes,
  GETDEVICEINFO: getDeviceInfo,
  GETDEVICELIST: getDeviceList,
  GETFH: filehandles.getFilehandle,
  LAYOUTCOMMIT: commitLayout,
  LAYOUTGET: getLayout,
  LAYOUTRETURN: returnLayout,
  LINK: link,
  LOCK: lock,
  LOCKT: testLock,
  LOCKU: unlock,
  LOOKUP: filehandles.lookup,
  LOOKUPP: filehandles.lookupParent,
  NVERIFY: verifyDifferent,
  OPEN: open,
  OPEN_DOWNGRADE: downgrade,
  PUTFH: filehandles.putFilehandle,
  PUTPUBFH: filehandles.putRootFilehandle,
  PUTROOTFH: filehandles.putRootFilehandle,
  READ: read,
  READDIR: readDirectory,
  READLINK: readLink,
  RECLAIM_COMPLETE: reclaimComplete,
  REMOVE: remove,
  RENAME: rename,
  RESTOREFH: filehandles.restoreFilehandle,
  SAVEFH: filehandles.saveFilehandle,
  SECINFO: filehandles.securityInfo,
  SECINFO_NO_NAME: filehandles.securityInfoNoName,
  SETATTR: setAttributes,
  TEST_STATEID: testStateids,
  VERIFY: verify,
  WRITE: write,
};
