import type { OperationName } from '@weft/nfs';
import type { Handlers } from '@weft/nfs-server';
import { outlasting } from '../state/contention.ts';
import { access, getAttributes, setAttributes, verify, verifyDifferent } from './attributes.ts';
import { clone } from './clone.ts';
import type { Context } from './context.ts';
import { cancelOffload, copy, notifyOfCopy, offloadStatus, writeSame } from './copy.ts';
import { returnDelegation, wantDelegation } from './delegations.ts';
import { getDeviceInfo, getDeviceList } from './devices.ts';
import * as filehandles from './filehandles.ts';
import { commit, read, write } from './io.ts';
import { commitLayout, getLayout, noteLayoutErrors, noteLayoutStatistics, returnLayout } from './layouts.ts';
import { lock, testLock, unlock } from './locks.ts';
import { create, link, readLink, remove, rename } from './names.ts';
import { open } from './open.ts';
import { advise, allocate, deallocate, readPlus, seek } from './ranges.ts';
import { readDirectory } from './read-directory.ts';
import { close, downgrade, freeStateid, reclaimComplete, testStateids } from './stateids.ts';
import { getXattr, listXattrs, removeXattr, setXattr } from './xattrs.ts';

/** A request that waits for a delegation holds a slot of its session, so after this long it gets DELAY. */
const RECALL_PATIENCE_MS = 500;

/** OPEN, OPENATTR and LAYOUTGET write only if their arguments say so, and check for themselves. */
const WRITERS = new Set<string>([
  ...(['CREATE', 'LINK', 'REMOVE', 'RENAME', 'SETATTR', 'WRITE', 'REMOVEXATTR', 'SETXATTR'] as const),
  ...(['ALLOCATE', 'CLONE', 'COPY', 'DEALLOCATE', 'WRITE_SAME'] as const),
] satisfies OperationName[]);

/** Adds what all operations share. */
function served(handlers: Handlers<Context>): Handlers<Context> {
  const entries = Object.entries(handlers) as [string, (context: Context, args: unknown) => unknown][];
  return Object.fromEntries(
    entries.map(([name, handler]) => {
      const writes = WRITERS.has(name);
      const serve = (context: Context, args: unknown): unknown => {
        if (writes) context.current.requireWritable();
        return outlasting(RECALL_PATIENCE_MS, () => handler(context, args));
      };
      return [name, serve];
    }),
  );
}

export const HANDLERS = served({
  ACCESS: access,
  CLOSE: close,
  COMMIT: commit,
  CREATE: create,
  DELEGRETURN: returnDelegation,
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
  OPENATTR: filehandles.openAttributeDirectory,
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
  WANT_DELEGATION: wantDelegation,
  WRITE: write,

  // NFSv4.2
  ALLOCATE: allocate,
  CLONE: clone,
  COPY: copy,
  COPY_NOTIFY: notifyOfCopy,
  DEALLOCATE: deallocate,
  GETXATTR: getXattr,
  IO_ADVISE: advise,
  LAYOUTERROR: noteLayoutErrors,
  LAYOUTSTATS: noteLayoutStatistics,
  LISTXATTRS: listXattrs,
  OFFLOAD_CANCEL: cancelOffload,
  OFFLOAD_STATUS: offloadStatus,
  READ_PLUS: readPlus,
  REMOVEXATTR: removeXattr,
  SEEK: seek,
  SETXATTR: setXattr,
  WRITE_SAME: writeSame,
});
