/** The operations on layouts. */
import type { FileId } from '@weft/cluster';
import {
  ALL_ONES,
  type Args,
  fileLayout,
  NfsError,
  type Result,
  SHARE,
  type Stateid,
  type Status,
  statusOfNumber,
} from '@weft/nfs';
import { encodeToBytes } from '@weft/xdr';
import { advance, type DelegationState, type LayoutState, type OpenState } from '../state/state-table.ts';
import { byteRange } from './byte-range.ts';
import type { Context } from './context.ts';

/** A layout segment without its body, and the count of segments. */
const SEGMENT_OVERHEAD_BYTES = 32;

/** What data servers answer a client that has been fenced, or whose layout is out of date. */
const ROUTINE: readonly Status[] = ['OK', 'BAD_STATEID', 'PNFS_NO_LAYOUT', 'PNFS_IO_HOLE'];

export function requireFileLayouts(type: Args<'LAYOUTGET'>['type']): void {
  if (type !== 'files') throw new NfsError('UNKNOWN_LAYOUTTYPE');
}

/** RFC 8881 §18.43. Whatever range is asked for, the layout covers the file: Linux 6.1 takes nothing less. */
export function getLayout(context: Context, args: Args<'LAYOUTGET'>): Result<'LAYOUTGET'> {
  const { services, client, compound } = context;
  const { namespace, states, layouts, devices, handles, servers } = services;
  const { file } = context.current;
  const { ioMode } = args;
  const { type, firstSlot, attributeOf } = namespace.inode(file);
  if (type !== 'file') throw new NfsError('WRONG_TYPE');
  // Grants are revoked when their own file's permissions change, and these follow another's.
  if (attributeOf !== undefined) throw new NfsError('LAYOUTUNAVAILABLE');
  requireFileLayouts(args.type);
  if (ioMode !== 'read' && ioMode !== 'readWrite') throw new NfsError('BADIOMODE');
  // LAYOUTGET has no ROFS (RFC 8881 §15.2).
  if (ioMode === 'readWrite' && !context.current.pass.canWrite) throw new NfsError('BADIOMODE');
  if (args.length < args.minLength) throw new NfsError('INVAL');
  byteRange(args.offset, args.length);
  byteRange(args.offset, args.minLength);
  // A client may have forgotten its layout, so an open or lock stateid will do at any time. So will, for reading, that
  // of a COPY_NOTIFY, which lets another cluster's data servers read from these.
  const notice = ioMode === 'read' ? services.notices.find(args.stateid.other, file) : undefined;
  if (notice) services.notices.use(notice, { isReading: false });
  const state = notice ? undefined : states.find(client, context.resolve(args.stateid), file);

  const deviceId = devices.current.id;
  const body = encodeToBytes(fileLayout, {
    deviceId,
    // Sparse, and committed at each data server.
    unitAndFlags: servers.striping.geometry.stripeUnitBytes,
    firstStripe: firstSlot,
    patternOffset: 0n,
    filehandles: [handles.handleOf(file)],
  });
  if (SEGMENT_OVERHEAD_BYTES + body.length > args.maxBytes) throw new NfsError('TOOSMALL');
  const stateid = context.produce(advance(layouts.grant(client, file, ioMode, deviceId, compound.reference)));
  if (ioMode === 'readWrite' && (state?.kind === 'open' || state?.kind === 'delegation')) offerGrant(context, state);
  return {
    returnOnClose: true,
    stateid,
    segments: [{ offset: 0n, length: ALL_ONES, ioMode, content: { type: 'files', body } }],
  };
}

/** It is of use if the client comes to the data server as it has come here. */
function offerGrant({ services, client, user, origin, credential }: Context, open: OpenState | DelegationState): void {
  // Linux does its I/O with the delegation's stateid, if it has one.
  const delegation = services.delegations.find(client, open.file);
  const state = delegation?.standing === 'held' ? delegation : open;
  const canWrite = state.kind === 'open' ? state.reservation.modes.access & SHARE.write : state.isWrite;
  if (!canWrite || !((state.openers.get(user.uid) ?? 0) & SHARE.write)) return;
  services.desk.offer(open.file, {
    stateid: state.other,
    owner: client.owner,
    machine: client.machine,
    origin,
    credential,
  });
}

/**
 * RFC 8881 §18.42. The size and times come from the data servers, never from the arguments: Linux leaves LAYOUTCOMMIT
 * out after small writes, and may send one after a truncation with the offset from before it.
 */
export async function commitLayout(context: Context, args: Args<'LAYOUTCOMMIT'>): Promise<Result<'LAYOUTCOMMIT'>> {
  const { services, client, regularFile: file } = context;
  const { namespace, coupling, layouts, recovery } = services;
  requireFileLayouts(args.update.type);
  const range = byteRange(args.offset, args.length);
  const { lastWriteOffset = range.start } = args;
  if (lastWriteOffset === ALL_ONES || lastWriteOffset < range.start || lastWriteOffset > range.end)
    throw new NfsError('INVAL');
  if (args.reclaim) recovery.requireMayReclaim(client);
  else {
    if (layouts.find(client, file)?.other !== context.resolve(args.stateid).other) throw new NfsError('BADLAYOUT');
    if (!heldLayout(context, args.stateid, file).modes.has('readWrite')) throw new NfsError('BADIOMODE');
  }
  const { size: before } = namespace.inode(file);
  await coupling.refresh(file);
  const { size } = namespace.inode(file);
  return { newSize: size === before ? undefined : size };
}

/** RFC 8881 §18.44 */
export async function returnLayout(
  context: Context,
  { reclaim, type, ioMode, scope }: Args<'LAYOUTRETURN'>,
): Promise<Result<'LAYOUTRETURN'>> {
  const { services, client, current } = context;
  const { states, layouts, recovery } = services;
  requireFileLayouts(type);
  if (ioMode === 'unknown') throw new NfsError('BADIOMODE');
  if (scope.kind !== 'file') {
    if (reclaim) throw new NfsError('INVAL');
    if (scope.kind === 'fileSystem' && !current.isSet) throw new NfsError('NOFILEHANDLE');
    await Promise.all(states.heldBy(client).map((state) => state.kind === 'layout' && layouts.takeBack(state, ioMode)));
    return { stateid: undefined };
  }

  const file = context.regularFile;
  byteRange(scope.offset, scope.length);
  if (reclaim) {
    // Layouts do not outlive a restart, so there is nothing to take back.
    if (!recovery.isInGrace) throw new NfsError('NO_GRACE');
    return { stateid: undefined };
  }
  const layout = heldLayout(context, scope.stateid, file);
  const isWholeFile = scope.offset === 0n && scope.length === ALL_ONES;
  // A client that answers a recall names only the modes that it remembers.
  const fenced = isWholeFile ? layouts.takeBack(layout, layout.recalled ? 'any' : ioMode) : undefined;
  const stateid = context.produce(states.has(layout) ? advance(layout) : undefined);
  await fenced;
  return { stateid };
}

/** RFC 7862 §15.6 */
export function noteLayoutErrors(context: Context, { stateid, errors }: Args<'LAYOUTERROR'>): void {
  const { client } = heldLayout(context, stateid, context.regularFile);
  const unusual = errors.filter(({ status }) => !ROUTINE.includes(statusOfNumber(status)));
  context.services.layoutReports.noteErrors(client, unusual.length);
}

/** RFC 7862 §15.7 */
export function noteLayoutStatistics(context: Context, args: Args<'LAYOUTSTATS'>): void {
  context.services.layoutReports.noteStatistics(heldLayout(context, args.stateid, context.regularFile), args);
}

/** A layout stateid must carry its seqid (RFC 8881 §12.5.3). */
function heldLayout(context: Context, given: Stateid, file: FileId): LayoutState {
  const stateid = context.resolve(given);
  if (stateid.seqid === 0) throw new NfsError('BAD_STATEID');
  return context.services.states.findOfKind('layout', context.client, stateid, file);
}
