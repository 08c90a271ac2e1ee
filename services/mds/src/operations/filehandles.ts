/** The operations that move the current filehandle. */
import { type FileId, ROOT_ID } from '@weft/cluster';
import { type Args, attributeMask, NfsError, OPERATIONS, type Result, securityOf } from '@weft/nfs';
import { type Compound, isCleanupByMachine } from '@weft/nfs-server';
import type { Bytes } from '@weft/xdr';
import { componentName } from '../namespace/component-name.ts';
import type { Context } from './context.ts';
import { Cursor, NO_CURSOR } from './cursor.ts';

/** After these, it is not for the operation that sets a filehandle to say WRONGSEC (RFC 8881 §2.6.3.1.1). */
const JUDGE_FOR_THEMSELVES = new Set<number>(
  (
    ['LOOKUP', 'LOOKUPP', 'OPEN', 'SECINFO', 'SECINFO_NO_NAME', 'PUTFH', 'PUTPUBFH', 'PUTROOTFH', 'RESTOREFH'] as const
  ).map((name) => OPERATIONS[name].number),
);
const [LEASE_TIME] = attributeMask('leaseSeconds');

/** RFC 8881 §18.19. A handle that is about to be saved may be another server's, for a COPY (RFC 7862 §15.2.3). */
export function putFilehandle(context: Context, { filehandle: handle }: Args<'PUTFH'>): void {
  const { handles, namespace } = context.services;
  let file: FileId;
  try {
    file = handles.fileOf(handle);
    namespace.inode(file);
  } catch (error) {
    const { compound } = context;
    if (!(error instanceof NfsError) || compound.minorVersion < 2 || !compound.isFollowedBy('SAVEFH')) throw error;
    context.current = new Cursor({ kind: 'foreign', handle, error });
    return;
  }
  put(context, file, 'STALE');
}

/** RFC 8881 §18.20 and §18.21: the public filehandle is the root too. */
export function putRootFilehandle(context: Context): void {
  // Linux asks with the flavour of its lease, whatever it has mounted with, and stops renewing if it is refused.
  const isForLease = asksForLeaseTime(context.compound) && context.placeOf(ROOT_ID)?.kind !== 'file';
  if (isForLease) context.current = new Cursor({ kind: 'passage', id: ROOT_ID });
  else put(context, ROOT_ID, 'ACCESS');
}

function put(context: Context, file: FileId, ofOutside: 'STALE' | 'ACCESS'): void {
  let place = context.placeOf(file);
  if (place?.kind === 'guarded' && isCleanupByMachine(context.compound) && holdsState(context, file)) {
    // Linux gives state back with the flavour of its lease, so that it still can when the user's ticket has run out.
    const pass = context.services.exports.passWithAnyFlavor(context, file);
    if (pass) place = { kind: 'file', id: file, pass };
  }
  if (!place || (place.kind === 'guarded' && !mayLeaveGuarded(context.compound))) {
    context.services.exports.noteRefusal(context, place ? 'wrongSecurity' : 'outside');
    throw new NfsError(place ? 'WRONGSEC' : ofOutside);
  }
  context.current = new Cursor(place);
}

function holdsState({ services: { opens, delegations, layouts }, client }: Context, file: FileId): boolean {
  return (
    opens.of(client, file).length > 0 || (delegations.find(client, file) ?? layouts.find(client, file)) !== undefined
  );
}

function mayLeaveGuarded({ call, index, operationCount }: Compound): boolean {
  for (let ahead = 0; index + 1 + ahead < operationCount; ahead++) {
    const next = call.args.peek(ahead) ?? 0;
    if (next !== OPERATIONS.SAVEFH.number) return JUDGE_FOR_THEMSELVES.has(next);
  }
  return true;
}

function asksForLeaseTime(compound: Compound): boolean {
  const { args } = compound.call;
  const isLast = compound.index + 2 === compound.operationCount;
  return isLast && compound.isFollowedBy('GETATTR') && args.peek(1) === 1 && args.peek(2) === LEASE_TIME;
}

/** RFC 8881 §18.8 */
export function getFilehandle({ services, current }: Context): Result<'GETFH'> {
  return { filehandle: services.handles.handleOf(current.fileOrPassage) };
}

/** RFC 8881 §18.28 */
export function saveFilehandle(context: Context): void {
  if (!context.current.isSet) throw new NfsError('NOFILEHANDLE');
  context.saved = context.current;
}

/** RFC 8881 §18.27 */
export function restoreFilehandle(context: Context): void {
  const { saved, compound } = context;
  if (!saved.isSet) throw new NfsError('NOFILEHANDLE');
  if (saved.place?.kind === 'guarded' && !mayLeaveGuarded(compound)) throw new NfsError('WRONGSEC');
  context.current = saved;
}

/** RFC 8881 §18.13 */
export function lookup(context: Context, { name }: Args<'LOOKUP'>): void {
  const file = fileNamed(context, name);
  if (file === undefined) throw new NfsError('WRONGSEC');
  context.moveTo(file);
}

/** Undefined where the client would need other security to learn whether there is such a name. */
function fileNamed(context: Context, name: Bytes): FileId | undefined {
  const { services, current } = context;
  const link = { directory: current.anyFile, name: componentName(name) };
  if (current.place?.kind === 'file') return services.namespace.lookup(context.user, link);
  const next = services.exports.wayOn(context, link);
  if (next === undefined && !services.exports.passByAddress(context, link.directory)) throw new NfsError('NOENT');
  return next;
}

/** RFC 8881 §18.14. Above an export there are only passages. */
export function lookupParent(context: Context): void {
  context.moveTo(parentOf(context));
}

function parentOf({ services: { namespace, exports }, current }: Context): FileId {
  const directory = current.anyFile;
  if (current.place?.kind === 'file') return namespace.parent(current.pass.user, directory);
  if (!exports.isJunction(directory)) return directory;
  const parent = namespace.inode(directory).home?.directory;
  if (parent === undefined) throw new NfsError('NOENT');
  return parent;
}

/** RFC 8881 §18.17 */
export function openAttributeDirectory(context: Context, { create }: Args<'OPENATTR'>): void {
  const { services, user, current } = context;
  if (create && services.namespace.inode(current.file).attributeDirectory === undefined) current.requireWritable();
  context.moveTo(services.namespace.attributeDirectory(user, current.file, create));
}

/** RFC 8881 §18.29 */
export function securityInfo(context: Context, { name }: Args<'SECINFO'>): Result<'SECINFO'> {
  return securityOfFile(context, fileNamed(context, name) ?? context.current.anyFile);
}

/** RFC 8881 §18.45 */
export function securityInfoNoName(context: Context, { of }: Args<'SECINFO_NO_NAME'>): Result<'SECINFO_NO_NAME'> {
  const { place } = context.current;
  if (of === 'parent') return securityOfFile(context, parentOf(context));
  return securityOfFile(context, place?.kind === 'referral' ? place.id : context.current.anyFile);
}

/** It uses up the current filehandle. */
function securityOfFile(context: Context, file: FileId): Result<'SECINFO'> {
  const flavors = context.services.exports.flavorsFor(context, file);
  if (flavors.length === 0) throw new NfsError('ACCESS');
  context.current = NO_CURSOR;
  return flavors.map(securityOf);
}
