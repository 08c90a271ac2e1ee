import type { Caller, FileId, Origin } from '@weft/cluster';
import { NfsError } from '@weft/nfs';
import type { Flavor, User } from '@weft/rpc';
import { defined, type Logger, throttledWarning } from '@weft/runtime';
import type { Link } from '../namespace/links.ts';
import type { ListedEntry, Namespace } from '../namespace/namespace.ts';
import type { Inode } from '../store/schema.ts';
import type { Area, ExportTree, Junction } from './export-tree.ts';
import { isEncryptedEnough, NOBODY_ID, type Rule, squashed } from './rules.ts';

/** The terms on which a request may use a file. */
export interface Pass {
  readonly user: User;
  readonly canWrite: boolean;
}

/**
 * How a request stands with a file for which it has no pass. `passing` is for a directory of the pseudo file system
 * (RFC 8881 §7.3), which shows nothing but the way to the client's exports.
 */
export type Bar = 'passing' | 'wrongSecurity' | 'outside';

export const PASSER_BY: Pass = { user: { uid: NOBODY_ID, gid: NOBODY_ID, groups: [] }, canWrite: false };

/** What a client is shown of a directory that is not its own. */
export function disguised(inode: Inode): Inode {
  const absent = { acl: undefined, label: undefined, notes: undefined, attributeDirectory: undefined };
  return { ...inode, ...absent, mode: 0o555, uid: 0, gid: 0, links: 2, size: 0n, hasXattrs: false };
}

export function requireWritable({ canWrite }: Pass): void {
  if (!canWrite) throw new NfsError('ROFS');
}

/** Applies the export rules to files. Every version of NFS asks here, and so do the grants of the data servers. */
export class Exports {
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(
    private readonly tree: ExportTree,
    private readonly namespace: Namespace,
    log: Logger,
  ) {
    this.warn = throttledWarning(log);
  }

  standing({ origin, credential }: Caller, file: FileId): Pass | Bar {
    const areas = this.tree.areasOf(file);
    let rule: Rule | undefined;
    for (const area of areas) rule = better(rule, area.verdictFor(origin).met);
    if (rule) return passBy(rule, credential);
    const beneath = this.tree.junction(file)?.beneath ?? [];
    if (beneath.some((area) => area.verdictFor(origin).met)) return 'passing';
    return offeredBy([...areas, ...beneath], origin).length > 0 ? 'wrongSecurity' : 'outside';
  }

  /** For MOUNT and the lock manager, which clients call with AUTH_SYS and in the clear whatever they have mounted with. */
  passByAddress({ origin, credential }: Caller, file: FileId): Pass | undefined {
    const rule = offeredBy(this.tree.areasOf(file), origin).reduce(better, undefined);
    return rule && passBy(rule, credential);
  }

  passWithAnyFlavor({ origin, credential }: Caller, file: FileId): Pass | undefined {
    const rule = offeredBy(this.tree.areasOf(file), origin)
      .filter((each) => isEncryptedEnough(each, origin))
      .reduce(better, undefined);
    return rule && passBy(rule, credential);
  }

  /** For work that has no way to tell of a wrong flavour. */
  requirePass(caller: Caller, file: FileId, mode: 'read' | 'write'): Pass {
    const standing = this.standing(caller, file);
    if (typeof standing === 'string') {
      this.noteRefusal(caller, standing);
      throw new NfsError('ACCESS');
    }
    if (mode === 'write') requireWritable(standing);
    return standing;
  }

  /** In the order in which the caller should try them. */
  flavorsFor({ origin }: Caller, file: FileId): Flavor[] {
    const flavorsOf = (area: Area): Flavor[] => area.verdictFor(origin).offered.flatMap(({ security }) => security);
    const own = this.tree.areasOf(file).flatMap(flavorsOf);
    // Linux keeps the flavour that it chose for the root for as long as exports take it. So a passage names first what
    // every user has, if some export prefers that, and last what would make everybody anonymous.
    const beneath = (this.tree.junction(file)?.beneath ?? []).map(flavorsOf);
    const first = beneath.some(([preferred]) => preferred === 'sys') ? ['sys' as const] : [];
    const forPassing = [...first, ...beneath.flat()].sort((a, b) => Number(a === 'none') - Number(b === 'none'));
    return [...new Set([...own, ...forPassing])];
  }

  /** Whether another export may begin at the file. */
  isJunction(file: FileId): boolean {
    return this.tree.isPinned(file);
  }

  /** The next directory on the way to an export that is offered to the caller. */
  wayOn(caller: Caller, { directory, name }: Link): FileId | undefined {
    const next = this.tree.junction(directory)?.children.get(name);
    return next && this.isOffered(caller, next) ? next.id : undefined;
  }

  /** Like `Namespace.list`, without what is not offered to the caller. Without a `user`, it lists only the ways on. */
  list(caller: Caller, user: User | undefined, directory: FileId, cookie: number, limit: number): ListedEntry[] {
    const junction = this.tree.junction(directory);
    if (user && !junction?.children.size) return this.namespace.list(user, directory, cookie, limit);
    const children = [...defined(junction, 'a junction').children];
    const offered = children.filter(([, child]) => this.isOffered(caller, child));
    if (!user) {
      const entries = offered.map(([name, child]) => ({ name, file: child.id, cookie: child.cookie }));
      return entries
        .filter((entry) => entry.cookie > cookie)
        .sort((a, b) => a.cookie - b.cookie)
        .slice(0, limit);
    }
    const shown = new Set(offered.map(([, { id }]) => id));
    return this.namespace
      .list(user, directory, cookie, limit + children.length - offered.length)
      .filter(({ file }) => shown.has(file) || !this.tree.isPinned(file))
      .slice(0, limit);
  }

  /** A client is told little, so the log says what it came with. */
  noteRefusal({ origin: { host, hasReservedPort, flavor, encryption } }: Caller, bar: Bar): void {
    const cause = bar === 'wrongSecurity' ? 'its security or TLS' : 'its address or source port';
    this.warn({ client: host, hasReservedPort, flavor, encryption }, `an export refused a client for ${cause}`);
  }

  private isOffered(caller: Caller, { id }: Junction): boolean {
    return this.standing(caller, id) !== 'outside';
  }
}

function offeredBy(areas: readonly Area[], origin: Origin): Rule[] {
  return areas.flatMap((area) => area.verdictFor(origin).offered);
}

function better(rule: Rule | undefined, other: Rule | undefined): Rule | undefined {
  return !rule || (rule.access !== 'read-write' && other?.access === 'read-write') ? other : rule;
}

function passBy(rule: Rule, credential: Caller['credential']): Pass {
  return { user: squashed(credential, rule), canWrite: rule.access === 'read-write' };
}
