/** What is exported, to whom and on what terms. Pure functions. */
import { type Admission, commonNetworks, Networks, type Origin } from '@weft/cluster';
import type { Credential, Encryption, Flavor, User } from '@weft/rpc';

export const ACCESS_MODES = ['read-only', 'read-write', 'none'] as const;
export const SQUASH_MODES = ['root', 'all', 'none'] as const;
export const TLS_MODES = ['optional', 'required', 'mutual'] as const;
export const NOBODY_ID = 65534;

export interface Rule {
  /** Networks in CIDR form. */
  readonly clients: readonly string[];
  readonly access: (typeof ACCESS_MODES)[number];
  readonly squash: (typeof SQUASH_MODES)[number];
  readonly anonymousUid: number;
  readonly anonymousGid: number;
  /** In the order in which clients are to try them. */
  readonly security: readonly Flavor[];
  readonly tls: (typeof TLS_MODES)[number];
  readonly anyPort: boolean;
}

export interface Export {
  /** From the root, with no empty name, "." or "..". */
  readonly path: string;
  /** For its directory, if that has to be made. */
  readonly create: { readonly uid: number; readonly gid: number; readonly mode: number };
  readonly rules: readonly Rule[];
}

export interface ExportTable {
  readonly exports: readonly Export[];
  /** If given, no rule admits a client outside these networks. */
  readonly within?: readonly string[] | undefined;
}

/** What flags say, for the rules that do not say otherwise. */
export type RuleDefaults = Pick<Rule, 'squash' | 'security' | 'anyPort'>;

/** Open to all, as the root is: a client whose root is squashed could not change it. */
export const NEW_DIRECTORY: Export['create'] = { uid: 0, gid: 0, mode: 0o1777 };

export const BASE_RULE = { anonymousUid: NOBODY_ID, anonymousGid: NOBODY_ID, tls: 'optional' } as const;

export function wholeFileSystem(clients: readonly string[], defaults: RuleDefaults): ExportTable {
  const rule: Rule = { ...BASE_RULE, ...defaults, clients, access: 'read-write' };
  return { exports: [{ path: '/', create: NEW_DIRECTORY, rules: [rule] }] };
}

export function clientsOf(rules: readonly Rule[], within?: ExportTable['within']): string[] {
  const networks = [...new Set(rules.flatMap(({ clients, access }) => (access === 'none' ? [] : clients)))];
  return within ? commonNetworks(networks, within) : networks;
}

export function admissionOf({ exports, within }: ExportTable): Admission {
  const rules = exports.flatMap((each) => each.rules);
  const sides = exports.map(
    (each) => [new Networks(clientsOf(each.rules)), new Networks(excludedBy(each.rules))] as const,
  );
  const isAdmitted = (network: string): boolean =>
    sides.some(([allowed, denied]) => allowed.longestPrefixAround(network) > denied.longestPrefixAround(network));
  const deny = excludedBy(rules).filter((network) => !isAdmitted(network));
  const allow = clientsOf(rules, within);
  return {
    allow: deny.length > 0 ? allow.filter(isAdmitted) : allow,
    deny,
    anyPort: rules.some(({ anyPort, access }) => anyPort && access !== 'none'),
  };
}

function excludedBy(rules: readonly Rule[]): string[] {
  return [...new Set(rules.flatMap(({ clients, access }) => (access === 'none' ? clients : [])))];
}

export function squashed(credential: Credential, { squash, anonymousUid, anonymousGid }: Rule): User {
  if (!credential || squash === 'all') return { uid: anonymousUid, gid: anonymousGid, groups: [] };
  const { uid, gid, groups } = credential;
  if (squash === 'none' || (uid !== 0 && gid !== 0 && !groups.includes(0))) return credential;
  const notRoot = (id: number): number => (id === 0 ? anonymousGid : id);
  return { uid: uid === 0 ? anonymousUid : uid, gid: notRoot(gid), groups: groups.map(notRoot) };
}

/** What one export's rules make of an origin. */
export interface Verdict {
  /** Those for its address and port. */
  readonly offered: readonly Rule[];
  /** The one of them whose flavour and encryption it has. */
  readonly met: Rule | undefined;
}

const SUFFICIENT: Record<Rule['tls'], readonly Encryption[]> = {
  optional: ['none', 'tls', 'mutual'],
  required: ['tls', 'mutual'],
  mutual: ['mutual'],
};

export function isEncryptedEnough({ tls }: Rule, { encryption }: Pick<Origin, 'encryption'>): boolean {
  return SUFFICIENT[tls].includes(encryption);
}

/** Only the narrowest network that holds the address counts, so a strict rule never falls through to a wide one. */
export function judge(rules: readonly Rule[], within: ExportTable['within'], origin: Omit<Origin, 'key'>): Verdict {
  const { host, hasReservedPort, flavor } = origin;
  const lengths = rules.map(({ clients }) => new Networks(clients).longestPrefixOf(host));
  const longest = within && !new Networks(within).has(host) ? -1 : Math.max(-1, ...lengths);
  const offered = rules.filter(
    ({ access, anyPort }, index) =>
      longest >= 0 && lengths[index] === longest && access !== 'none' && (anyPort || hasReservedPort),
  );
  const met = offered.find((rule) => rule.security.includes(flavor) && isEncryptedEnough(rule, origin));
  return { offered, met };
}
