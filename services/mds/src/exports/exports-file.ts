/** Reads the file of --exports. Whatever could mean two things is refused. */
import { canonicalNetwork, parseNetwork } from '@weft/cluster';
import { FLAVORS, type Flavor, HIGHEST_ID } from '@weft/rpc';
import { parseYaml, type YamlValue } from '@weft/runtime';
import { MAX_NAME_BYTES } from '../namespace/component-name.ts';
import {
  ACCESS_MODES,
  BASE_RULE,
  type Export,
  NEW_DIRECTORY,
  type Rule,
  type RuleDefaults,
  SQUASH_MODES,
  TLS_MODES,
} from './rules.ts';

const VERSION = 1;
/** What MOUNT can carry. */
const MAX_PATH_BYTES = 1024;
const MAX_EXPORTS = 4096;

export interface ExportsContext {
  readonly defaults: RuleDefaults;
  /** Why the server cannot do what a rule asks for, if it cannot. */
  lackFor?(rule: Rule): string | undefined;
}

export async function parseExports(path: string, bytes: Uint8Array, context: ExportsContext): Promise<Export[]> {
  const file = await parseYaml(path, bytes);
  // A newer file may have keys that mean nothing here, and its version is then the better complaint.
  for (const [key, value] of file.entries())
    if (key.text() === 'version' && value.integer(1, Number.MAX_SAFE_INTEGER) > VERSION)
      value.fail(`this Weft reads version ${VERSION} of the exports file; upgrade it`);
  const listed = file.fields(['exports'], ['version']).exports.list();
  listed[MAX_EXPORTS]?.fail(`there are more than ${MAX_EXPORTS} exports`);
  const paths = new Set<string>();
  return listed.map((entry) => {
    const fields = entry.fields(['path', 'rules'], ['create']);
    const path = pathOf(fields.path);
    if (paths.has(path)) fields.path.fail(`${path} is exported twice; put all its rules in one entry`);
    paths.add(path);
    return { path, create: creationOf(fields.create), rules: rulesOf(fields.rules, context) };
  });
}

function pathOf(value: YamlValue): string {
  const text = value.text();
  const names = text.split('/').filter((name) => name !== '');
  if (!text.startsWith('/') || names.some((name) => name === '.' || name === '..') || /\p{C}/u.test(text))
    value.expected("a path like /teams/red, with no '.', '..' or invisible character");
  if (Buffer.byteLength(text) > MAX_PATH_BYTES || names.some((name) => Buffer.byteLength(name) > MAX_NAME_BYTES))
    value.expected(`a path of up to ${MAX_PATH_BYTES} bytes, with names of up to ${MAX_NAME_BYTES}`);
  return `/${names.join('/')}`;
}

function creationOf(value: YamlValue | undefined): Export['create'] {
  if (!value) return NEW_DIRECTORY;
  const { uid, gid, mode } = value.fields(['mode'], ['uid', 'gid']);
  // Tools that rewrite YAML turn an unquoted 0750 into 488, and 0700 into 448 or 0644 into 420.
  const [, digits] = /^(?:0o|0)?([0-7]?7[0-7]{2})$/.exec(mode.text()) ?? [];
  return {
    uid: uid?.integer(0, HIGHEST_ID) ?? 0,
    gid: gid?.integer(0, HIGHEST_ID) ?? 0,
    mode: Number.parseInt(digits ?? mode.expected('an octal mode that gives the owner all rights, like "2770"'), 8),
  };
}

function rulesOf(value: YamlValue, context: ExportsContext): Rule[] {
  const taken = new Set<string>();
  return value.list().map((entry) => {
    const rule = ruleOf(entry, context.defaults);
    const lack = rule.access === 'none' ? undefined : context.lackFor?.(rule);
    if (lack) entry.fail(lack);
    for (const network of rule.clients) {
      for (const flavor of rule.access === 'none' ? FLAVORS : rule.security) {
        if (taken.has(`${network} ${flavor}`))
          entry.fail(`an earlier rule is also for ${network} with security ${flavor}; keep one of them`);
        taken.add(`${network} ${flavor}`);
      }
    }
    return rule;
  });
}

function ruleOf(entry: YamlValue, defaults: RuleDefaults): Rule {
  const { clients, access, squash, anonymousUid, anonymousGid, security, tls, anyPort } = entry.fields(
    ['clients'],
    ['access', 'squash', 'anonymousUid', 'anonymousGid', 'security', 'tls', 'anyPort'],
  );
  return {
    clients: distinct(clients, networkOf),
    access: access?.choice(ACCESS_MODES) ?? 'read-only',
    squash: squash?.choice(SQUASH_MODES) ?? defaults.squash,
    anonymousUid: anonymousUid?.integer(0, HIGHEST_ID) ?? BASE_RULE.anonymousUid,
    anonymousGid: anonymousGid?.integer(0, HIGHEST_ID) ?? BASE_RULE.anonymousGid,
    security: security ? distinct(security, (each): Flavor => each.choice(FLAVORS)) : defaults.security,
    tls: tls?.choice(TLS_MODES) ?? BASE_RULE.tls,
    anyPort: anyPort?.boolean() ?? defaults.anyPort,
  };
}

function distinct<T>(value: YamlValue, read: (item: YamlValue) => T): T[] {
  const items = [...new Set(value.list().map(read))];
  return items.length > 0 ? items : value.expected('one with something in it');
}

function networkOf(value: YamlValue): string {
  const written =
    parseNetwork(value.text()) ?? value.expected('an address or a network like 192.0.2.0/24, or a list [a, b] of them');
  const network = canonicalNetwork(written);
  const [address = ''] = written.split('/');
  const host = canonicalNetwork(parseNetwork(address) as string);
  // 192.0.2.7/24 may be a host that was copied with its netmask, and would then let in all its neighbours.
  if (network.split('/')[0] !== host.split('/')[0])
    value.expected(`${address} for the host, or ${network} for its network`);
  return network;
}
