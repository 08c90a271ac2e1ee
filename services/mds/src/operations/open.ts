import type { FileId } from '@weft/cluster';
import {
  ANONYMOUS_STATEID,
  type Args,
  attributeMask,
  type Bitmap,
  type ChangeInfo,
  type Creation,
  NfsError,
  OPEN_FLAGS,
  type Result,
  SHARE,
  WANT,
} from '@weft/nfs';
import type { Eventually } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { componentName } from '../namespace/component-name.ts';
import { UNTIL_SET } from '../namespace/creation.ts';
import { requireRegularFile } from '../namespace/inode.ts';
import { actsAsOwner, mayTransfer } from '../namespace/permissions.ts';
import { effectOf, type ShareModes } from '../state/share-table.ts';
import { advance, type DelegationState, stateidOf } from '../state/state-table.ts';
import type { Context } from './context.ts';
import { type Delegated, delegate, describeDelegation, isGranted, reclaim } from './delegations.ts';
import { requestedChanges } from './requested-changes.ts';

const FLAGS = OPEN_FLAGS.posixLocks | OPEN_FLAGS.preservesUnlinked | OPEN_FLAGS.mayNotifyLock;
const NO_CHANGE: ChangeInfo = { atomic: true, before: 0n, after: 0n };
const SIZE = attributeMask('size');
const NO_ATTRIBUTES = { mask: [], values: '' };

/** The file that an OPEN is for, and how it came by it. */
interface Target {
  readonly file: FileId;
  /** `created` is also a file that an earlier try of this exclusive create made. */
  readonly how: 'created' | 'found' | 'truncated' | 'reclaimed' | 'delegated';
  readonly change: ChangeInfo;
  readonly attributesSet: Bitmap;
  /** For an open that the client has made by itself, and now tells of. */
  readonly under?: DelegationState;
}

/** RFC 8881 §18.16 */
export function open(context: Context, args: Args<'OPEN'>): Eventually<Result<'OPEN'>> {
  if (context.current.place?.kind === 'passage') throw refusalInPassage(context, args);
  const { services, client, user } = context;
  if (client.isGone) throw new NfsError('BADSESSION');
  const modes = shareModes(args);
  if (modes.access & SHARE.write) context.current.requireWritable();
  const target = findTarget(context, args, modes);
  requireMayOpen(context, target, modes);
  if (target.how !== 'created' && !services.opens.find(client, target.file, args.owner.name))
    services.states.requireRoom(client, 'open', target.how === 'reclaimed' || target.how === 'delegated');
  if (target.how !== 'truncated') return finish(context, args, target, modes);
  // Held meanwhile, so that the truncation is not done for an open that then meets a conflict.
  const reservation = services.shares.reserve(target.file, modes);
  return services.setter
    .set(user, target.file, { size: 0n })
    .then(() => finish(context, args, target, modes))
    .finally(() => services.opens.release(reservation));
}

/** It holds nothing but directories. */
function refusalInPassage(context: Context, { claim, creation }: Args<'OPEN'>): NfsError {
  const { services, current } = context;
  const link = 'name' in claim ? { directory: current.fileOrPassage, name: componentName(claim.name) } : undefined;
  if (!link || services.exports.wayOn(context, link) !== undefined) return new NfsError('ISDIR');
  if (services.exports.passByAddress(context, link.directory)) return new NfsError('WRONGSEC');
  return new NfsError(creation ? 'ROFS' : 'NOENT');
}

function finish(context: Context, args: Args<'OPEN'>, target: Target, modes: ShareModes): Result<'OPEN'> {
  const { services, client, user } = context;
  const { file, how, change, attributesSet } = target;
  const { claim, owner, access: wants } = args;
  let delegated: Delegated;
  if (claim.kind === 'previous') delegated = reclaim(context, file, claim.delegationType, modes.access);
  else if (how !== 'delegated') delegated = delegate(context, file, wants, modes.access);

  // RFC 9754 §4. The delegation must then allow all that the open would.
  const granted = isGranted(delegated) ? delegated : undefined;
  const isEnough = granted && (granted.isWrite || modes.access === SHARE.read) && modes.deny === SHARE.none;
  const needsNoOpen =
    wants & WANT.insteadOfOpen && isEnough && how !== 'reclaimed' && !services.opens.find(client, file, owner.name);
  const state = needsNoOpen ? granted : services.opens.open(client, owner.name, user, file, modes);
  // Creating and truncating count as writing, and what other opens have written is not known here.
  if (how !== 'found' && modes.access & SHARE.write) state.contentAtOpen = undefined;
  context.moveTo(file);
  const stateid = context.produce(needsNoOpen ? stateidOf(state) : advance(state));
  return {
    stateid: needsNoOpen ? ANONYMOUS_STATEID : stateid,
    change,
    flags: FLAGS | (needsNoOpen ? OPEN_FLAGS.noOpenStateid : 0),
    attributesSet,
    delegation: describeDelegation(delegated, wants),
  };
}

export function shareModes({ access, deny }: ShareModes): ShareModes {
  const mode = access & ~(WANT.mask | WANT.signals | WANT.times | WANT.insteadOfOpen);
  if (mode < SHARE.read || mode > SHARE.both || deny > SHARE.both || (access & WANT.mask) > WANT.cancel)
    throw new NfsError('INVAL');
  return { access: mode, deny };
}

function findTarget(context: Context, { claim, creation }: Args<'OPEN'>, modes: ShareModes): Target {
  const { services, client, user, current } = context;
  const known = { file: current.file, change: NO_CHANGE, attributesSet: [] };
  if (creation && !('name' in claim)) throw new NfsError('INVAL');
  switch (claim.kind) {
    case 'previous':
      services.recovery.requireMayReclaim(client);
      return { ...known, how: 'reclaimed' };
    case 'handle':
      services.recovery.requireFinishedReclaims(client);
      return { ...known, how: 'found' };
    case 'name':
      services.recovery.requireFinishedReclaims(client);
      return findOrCreate(context, claim.name, creation, modes);
    case 'delegatedName':
    case 'delegatedHandle': {
      const file = 'name' in claim ? services.namespace.lookup(user, current.link(claim.name)) : known.file;
      const under = services.states.findOfKind('delegation', client, claim.stateid, file);
      return { ...known, file, how: 'delegated', under };
    }
    default:
      throw new NfsError('NOTSUPP');
  }
}

function findOrCreate(context: Context, name: Bytes, given: Creation | undefined, modes: ShareModes): Target {
  const { services, user, current, compound } = context;
  const { namespace, recovery, coupling } = services;
  // RFC 8881 §18.16.3 forbids it to a metadata server.
  if (given?.kind === 'exclusiveWithoutAttributes' && compound.minorVersion > 0) throw new NfsError('INVAL');
  const creation =
    given?.kind === 'exclusiveWithoutAttributes'
      ? ({ ...given, kind: 'exclusive', attributes: NO_ATTRIBUTES } as const)
      : given;
  const link = current.link(name);
  const changes = creation === given ? creation && requestedChanges(context, creation.attributes, 'new') : UNTIL_SET;
  const found = namespace.find(user, link);

  if (found === undefined) {
    if (!creation || !changes) throw new NfsError('NOENT');
    current.requireWritable();
    recovery.requireNoReclaimOf('denyModes', undefined);
    services.states.requireRoom(context.client, 'open');
    const isDirty = (modes.access & SHARE.write) !== 0;
    const verifier = creation.kind === 'exclusive' ? creation.verifier : '';
    const { file, change } = namespace.create(user, link, { kind: 'file', verifier, isDirty }, changes);
    if (isDirty) coupling.awaitWrites(file);
    return { file, how: 'created', change, attributesSet: creation.attributes.mask };
  }

  const { change: unchanged } = namespace.inode(link.directory);
  const existing = { file: found, change: { atomic: true, before: unchanged, after: unchanged } };
  if (creation?.kind === 'guarded') throw new NfsError('EXIST');
  if (creation?.kind === 'exclusive') {
    const inode = namespace.inode(found);
    if (inode.verifier !== creation.verifier || !actsAsOwner(user, inode)) throw new NfsError('EXIST');
    services.states.requireRoom(context.client, 'open');
    return { ...existing, how: 'created', attributesSet: creation.attributes.mask };
  }
  // Linux sends OPEN for any name that it has not cached, and turns the WRONG_TYPE of §18.16.4 into EIO. On SYMLINK,
  // NFSv4.0's answer, it looks the name up and opens the FIFO or device itself.
  const { type } = namespace.inode(found);
  if (type !== 'file' && type !== 'directory') throw new NfsError('SYMLINK');
  if (changes?.size !== 0n) return { ...existing, how: 'found', attributesSet: [] };
  if (!(modes.access & SHARE.write)) throw new NfsError('INVAL');
  return { ...existing, how: 'truncated', attributesSet: SIZE };
}

function requireMayOpen({ services, client, user }: Context, { file, how, under }: Target, modes: ShareModes): void {
  const { namespace, recovery, shares, rights, delegationRecalls } = services;
  const inode = requireRegularFile(namespace.inode(file));
  // A creator gets what it asked for whatever the mode, and an owner keeps across a restart what it had before a chmod.
  if (how !== 'created' && !(how === 'reclaimed' && actsAsOwner(user, inode))) {
    for (const mode of ['read', 'write'] as const) {
      if (modes.access & SHARE[mode] && !(under ? rights.mayUse(under, user, mode) : mayTransfer(user, inode, mode)))
        throw new NfsError('ACCESS');
    }
  }
  const isNew = how !== 'reclaimed' && how !== 'delegated';
  if (isNew) recovery.requireMayOpen(file, modes);
  if (shares.conflicts(file, modes)) throw new NfsError(how === 'reclaimed' ? 'RECLAIM_CONFLICT' : 'SHARE_DENIED');
  delegationRecalls.requireNone(client, file, effectOf(modes), !isNew);
}
