import {
  type Eventually,
  errorMessage,
  type Logger,
  type ServiceHost,
  throttledWarning,
  Watched,
  watchFiles,
} from '@weft/runtime';
import { type Credential, RpcRefusal, type User } from '../messages.ts';
import { type IdKind, type IdMap, isAccountName, parseIdMap, SYSTEM_ID_MAP } from './id-map.ts';
import { LookupCache } from './lookup-cache.ts';
import { type Account, findAccount, findUser } from './user-database.ts';

/** Who principals are, and what owners are called: by the id map, and then by the system's user database. */
export class Identities {
  private readonly users: LookupCache<string, User>;
  private readonly accounts: Record<IdKind, LookupCache<string | number, Account>>;
  /** Those of the server's own principals that clients have asked for. */
  private readonly ownRealms = new Set<string>();

  constructor(
    private readonly map: Watched<IdMap>,
    log: Logger,
  ) {
    const warn = throttledWarning(log);
    const complain = (error: unknown): never => {
      warn({ cause: errorMessage(error) }, "the system's user database does not answer");
      throw error;
    };
    const accountsOf = (kind: IdKind) =>
      new LookupCache((key: string | number) => findAccount(kind, key).catch(complain));
    this.users = new LookupCache((name) => findUser(name).catch(complain));
    this.accounts = { user: accountsOf('user'), group: accountsOf('group') };
  }

  static async follow(path: string | undefined, host: ServiceHost): Promise<Identities> {
    if (path === undefined) return new Identities(new Watched(SYSTEM_ID_MAP), host.log);
    return new Identities(await watchFiles([path], ([bytes]) => parseIdMap(path, bytes as Buffer), host), host.log);
  }

  /** Undefined for a principal that is no user. One that cannot be looked up is refused, lest it make files as nobody. */
  userOf(principal: string, service: string): Eventually<Credential> {
    const { principals, users, usesSystem } = this.map.current;
    const ownRealm = split(service).domain;
    this.ownRealms.add(ownRealm);
    const name = principals.get(principal) ?? this.localName(principal, ownRealm);
    if (name === undefined) return undefined;
    const user = users.get(name) ?? (usesSystem ? this.users.get(name) : undefined);
    return user instanceof Promise ? user.catch(() => Promise.reject(new RpcRefusal({ kind: 'systemError' }))) : user;
  }

  /** `name@domain`. Undefined where names are off, the number has none, or the system has not yet told it. */
  ownerOf(kind: IdKind, id: number): string | undefined {
    const { domain, names, ids, usesSystem } = this.map.current;
    if (domain === undefined) return undefined;
    const listed = names[kind].get(id);
    if (listed !== undefined) return `${listed}@${domain}`;
    const name = usesSystem ? this.accounts[kind].peek(id)?.value?.name : undefined;
    // The file may have given that name to another number.
    return name === undefined || !isAccountName(name) || ids[kind].has(name) ? undefined : `${name}@${domain}`;
  }

  /** The number of `name@domain`. It is `pending` while the system is being asked. */
  idOf(kind: IdKind, owner: string): number | 'unknown' | 'pending' {
    const { domain: own, realms = [...this.ownRealms], ids, usesSystem } = this.map.current;
    const { name, domain } = split(owner);
    const isOurs = (own === undefined ? realms : [own]).some((each) => each.toLowerCase() === domain.toLowerCase());
    if (!isOurs || !isAccountName(name)) return 'unknown';
    const id = ids[kind].get(name);
    if (id !== undefined || !usesSystem) return id ?? 'unknown';
    const answer = this.accounts[kind].peek(name);
    return answer ? (answer.value?.id ?? 'unknown') : 'pending';
  }

  /** A principal with an instance, such as a machine's, is nobody unless it is listed. */
  private localName(principal: string, ownRealm: string): string | undefined {
    const { name, domain: realm } = split(principal);
    const isLocal = this.map.current.realms?.includes(realm) ?? realm === ownRealm;
    return isLocal && isAccountName(name) ? name : undefined;
  }
}

function split(qualified: string): { name: string; domain: string } {
  const at = qualified.lastIndexOf('@');
  return at < 0 ? { name: qualified, domain: '' } : { name: qualified.slice(0, at), domain: qualified.slice(at + 1) };
}
