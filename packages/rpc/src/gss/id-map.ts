/** The file that says who principals are, and what users and groups are called. */
import { parseYaml, type YamlValue } from '@weft/runtime';
import type { User } from '../messages.ts';

/** One more is -1, which system calls take for "no change". */
export const HIGHEST_ID = 0xffff_fffe;
/** What Linux's id mapper takes, with room for a domain. */
const NAME = /^[^\s\p{C}/@\\:](?:[^\p{C}/@\\:]{0,62}[^\s\p{C}/@\\:])?$/u;
const DOMAIN = /^[\w.-]{1,253}$/;
const PRINCIPAL = /^[^\s\p{C}*@]+@[\w.-]+$/u;

export type IdKind = 'user' | 'group';

export interface IdMap {
  /** Owners are shown as `name@domain` when there is one. */
  readonly domain: string | undefined;
  /** Where `name@REALM` is the user of that name. Undefined stands for the realm of the server's own principal. */
  readonly realms: readonly string[] | undefined;
  /** Whether a name that is not here is looked up in the system's user database. */
  readonly usesSystem: boolean;
  readonly users: ReadonlyMap<string, User>;
  readonly ids: Readonly<Record<IdKind, ReadonlyMap<string, number>>>;
  readonly names: Readonly<Record<IdKind, ReadonlyMap<number, string>>>;
  /** The name of each one's user. */
  readonly principals: ReadonlyMap<string, string>;
}

/** What holds without a file. */
export const SYSTEM_ID_MAP: IdMap = {
  domain: undefined,
  realms: undefined,
  usesSystem: true,
  users: new Map(),
  ids: { user: new Map(), group: new Map() },
  names: { user: new Map(), group: new Map() },
  principals: new Map(),
};

export function isAccountName(name: string): boolean {
  return NAME.test(name);
}

export async function parseIdMap(path: string, bytes: Uint8Array): Promise<IdMap> {
  const file = await parseYaml(path, bytes);
  const fields = file.fields([], ['domain', 'realms', 'system', 'users', 'groups', 'principals']);
  const usesSystem = fields.system?.boolean() ?? false;
  const groups = new Accounts('group');
  for (const [name, id] of fields.groups?.entries() ?? []) groups.add(name, id);

  const accounts = new Accounts('user');
  const users = new Map<string, User>();
  for (const [name, value] of fields.users?.entries() ?? []) {
    const user = value.fields(['uid', 'gid'], ['groups']);
    const others = user.groups?.list().map((each) => groups.idOf(each)) ?? [];
    users.set(name.text(), { uid: accounts.add(name, user.uid), gid: groups.idOf(user.gid), groups: others });
  }

  const principals = new Map<string, string>();
  for (const [principal, user] of fields.principals?.entries() ?? []) {
    const name = matching(user, NAME, "a user's name");
    if (!usesSystem && !users.has(name)) user.fail(`'${name}' is not under 'users'; add it, or set 'system: true'`);
    principals.set(matching(principal, PRINCIPAL, 'a whole principal, such as alice/admin@EXAMPLE.COM'), name);
  }
  return {
    domain: fields.domain && matching(fields.domain, DOMAIN, 'a domain, such as example.com'),
    realms: fields.realms?.list().map((each) => matching(each, DOMAIN, 'a realm, such as EXAMPLE.COM')),
    usesSystem,
    users,
    ids: { user: accounts.ids, group: groups.ids },
    names: { user: accounts.names, group: groups.names },
    principals,
  };
}

function matching(value: YamlValue, pattern: RegExp, what: string): string {
  return pattern.test(value.text()) ? value.text() : value.expected(what);
}

/** The names and numbers of users, or of groups. Each number has one name, so that an owner has one too. */
class Accounts {
  readonly ids = new Map<string, number>();
  readonly names = new Map<number, string>();

  constructor(private readonly kind: IdKind) {}

  add(key: YamlValue, value: YamlValue): number {
    const name = matching(key, NAME, `a ${this.kind}'s name, without a realm or a domain`);
    if (/^\d+$/.test(name)) key.expected('a name that is not a number');
    const id = value.integer(0, HIGHEST_ID);
    if (this.names.has(id)) value.fail(`the ${this.kind} '${this.names.get(id)}' already has the number ${id}`);
    this.ids.set(name, id);
    this.names.set(id, name);
    return id;
  }

  idOf(value: YamlValue): number {
    if (/^\d+$/.test(value.text())) return value.integer(0, HIGHEST_ID);
    return this.ids.get(value.text()) ?? value.expected(`a number, or a name from '${this.kind}s'`);
  }
}
