import type { FileId } from '@weft/cluster';
import {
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
import { requireRegularFile } from '../namespace/inode.ts';
import { actsAsOwner, mayTransfer } from '../namespace/permissions.ts';
import type { ShareModes } from '../state/share-table.ts';
import { advance } from '../state/state-table.ts';
import type { Context } from './context.ts';
import { requestedChanges } from './requested-changes.ts';

const FLAGS = OPEN_FLAGS.posixLocks | OPEN_FLAGS.preservesUnlinked | OPEN_FLAGS.mayNotifyLock;
const NO_CHANGE: ChangeInfo = { atomic: true, before: 0n, after: 0n };
const SIZE = attributeMask('size');

/** The file that an OPEN is for, and how it came by it. */
interface Target {
  readonly file: FileId;
  /** `created` is also a file that an earlier try of this exclusive create made. */
  readonly how: 'created' | 'found' | 'truncated' | 'reclaimed';
  readonly change: ChangeInfo;
  readonly attributesSet: Bitmap;
}

/** RFC 8881 §18.16 */
export function open(context: Context, args: Args<'OPEN'>): Eventually<Result<'OPEN'>> {
  const { services, client, user } = context;
  const modes = shareModes(args);
  services.states.requireRoom(client);
  const target = findTarget(context, args, modes);
  const { file, change, attributesSet } = target;
  requireMayOpen(context, target, modes);

  const finish = (): Result<'OPEN'> => {
    const state = services.opens.open(client, args.owner.name, user, file, modes);
    // Creating and truncating count as writing, and what a reclaimed open has written was known only to another term.
    if (target.how !== 'found' && modes.access & SHARE.write) state.contentAtOpen = undefined;
    context.moveTo(file);
    return {
      stateid: context.produce(advance(state)),
      change,
      flags: FLAGS,
      attributesSet,
      delegation: noDelegation(args),
    };
  };
  if (target.how !== 'truncated') return finish();
  // Held meanwhile, so that the truncation is not done for an open that then meets a conflict.
  const reservation = services.shares.reserve(file, modes);
  return services.setter
    .set(user, file, { size: 0n })
    .then(finish)
    .finally(() => services.opens.release(reservation));
}

export function shareModes({ access, deny }: ShareModes): ShareModes {
  const mode = access & ~(WANT.mask | WANT.signals);
  if (mode < SHARE.read || mode > SHARE.both || deny > SHARE.both || (access & WANT.mask) > WANT.cancel)
    throw new NfsError('INVAL');
  return { access: mode, deny };
}

function findTarget(context: Context, { claim, creation }: Args<'OPEN'>, modes: ShareModes): Target {
  const { services, client, current } = context;
  const { file } = current;
  if (creation && !('name' in claim)) throw new NfsError('INVAL');
  switch (claim.kind) {
    case 'previous':
      services.recovery.requireMayReclaim(client);
      return { file, how: 'reclaimed', change: NO_CHANGE, attributesSet: [] };
    case 'handle':
      services.recovery.requireFinishedReclaims(client);
      return { file, how: 'found', change: NO_CHANGE, attributesSet: [] };
    case 'name':
      services.recovery.requireFinishedReclaims(client);
      return findOrCreate(context, claim.name, creation, modes);
    case 'delegatedName':
    case 'delegatedHandle':
      // No delegation is ever granted.
      throw new NfsError('BAD_STATEID');
    default:
      throw new NfsError('NOTSUPP');
  }
}

function findOrCreate(
  { services, user, current, offer }: Context,
  name: Bytes,
  creation: Creation | undefined,
  modes: ShareModes,
): Target {
  const { namespace, recovery, coupling } = services;
  // RFC 8881 §18.16.3 forbids it to a metadata server.
  if (creation?.kind === 'exclusiveWithoutAttributes') throw new NfsError('INVAL');
  const link = current.link(name);
  const changes = creation && requestedChanges(offer, creation.attributes);
  const found = namespace.find(user, link);

  if (found === undefined) {
    if (!creation || !changes) throw new NfsError('NOENT');
    recovery.requireNoReclaimOf('denyModes', undefined);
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

function requireMayOpen({ services, user }: Context, { file, how }: Target, modes: ShareModes): void {
  const { namespace, recovery, shares } = services;
  const inode = requireRegularFile(namespace.inode(file));
  // A creator gets what it asked for whatever the mode, and an owner keeps across a restart what it had before a chmod.
  if (how !== 'created' && !(how === 'reclaimed' && actsAsOwner(user, inode))) {
    if (modes.access & SHARE.read && !mayTransfer(user, inode, 'read')) throw new NfsError('ACCESS');
    if (modes.access & SHARE.write && !mayTransfer(user, inode, 'write')) throw new NfsError('ACCESS');
  }
  if (how !== 'reclaimed') {
    recovery.requireNoReclaimOf('denyModes', file);
    if (modes.deny !== SHARE.none && recovery.mayBeReclaimed(file)) throw new NfsError('GRACE');
  }
  if (shares.conflicts(file, modes)) throw new NfsError(how === 'reclaimed' ? 'RECLAIM_CONFLICT' : 'SHARE_DENIED');
}

function noDelegation({ access }: Args<'OPEN'>): Result<'OPEN'>['delegation'] {
  const wanted = access & WANT.mask;
  if (wanted === 0) return { kind: 'none' };
  const why = wanted === WANT.noDelegation ? 'notWanted' : wanted === WANT.cancel ? 'cancelled' : 'unsupportedType';
  return { kind: 'refused', why: { kind: why } };
}
