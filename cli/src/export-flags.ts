/** The flags that say how the file system is offered. */
import { canonicalNetwork } from '@weft/cluster';
import {
  DELEGATION_MODES,
  type ExportSettings,
  type ExportTable,
  GRACE_MODES,
  parseExports,
  type Rule,
  type RuleDefaults,
  SQUASH_MODES,
  wholeFileSystem,
} from '@weft/mds';
import { RPCBIND_PORT } from '@weft/nfs3';
import { FLAVORS, type Flavor } from '@weft/rpc';
import { interfaceAddresses, isWildcard, type ServiceHost, SetupError, Watched, watchFiles } from '@weft/runtime';
import type { Option } from 'commander';
import ipaddr from 'ipaddr.js';
import { type AddressFlags, advertisedAddress, flag } from './flags.ts';
import { type KerberosFlags, kerberosFlags, startKerberos } from './kerberos-flags.ts';
import { type NfsTlsFlags, nfsTlsFlags, nfsTlsOf } from './tls-flags.ts';
import * as values from './values.ts';

const PLAIN_FLAVORS: readonly Flavor[] = ['sys', 'none'];
const KERBEROS_FLAVORS = FLAVORS.filter((flavor) => !PLAIN_FLAVORS.includes(flavor));

export interface RuleFlags {
  readonly allow?: string[];
  readonly squash: Rule['squash'];
  readonly anyPort?: boolean;
  readonly security?: Flavor[];
}

export const ruleFlags = (): Option[] => [
  flag(
    '--allow <cidr>',
    'a network that may mount; repeatable (default: the subnet of --host, or those in --exports)',
    values.networks,
  ),
  flag('--squash <who>', 'whose requests are made as nobody').choices(SQUASH_MODES).default('root'),
  flag('--any-port', 'accept clients whose source port is above 1023'),
  flag(
    '--security <flavor,...>',
    'how clients may say who their users are (default: sys,none, and with --keytab krb5,krb5i,krb5p)',
    values.flavors,
  ),
];

export function ruleDefaults({ squash, anyPort = false, security }: RuleFlags, hasKerberos: boolean): RuleDefaults {
  return { squash, anyPort, security: security ?? [...PLAIN_FLAVORS, ...(hasKerberos ? KERBEROS_FLAVORS : [])] };
}

export interface ExportFlags extends AddressFlags, KerberosFlags, NfsTlsFlags, RuleFlags {
  readonly exports?: string;
  readonly lease: number;
  readonly grace: ExportSettings['grace'];
  readonly copyPeer?: string[];
  readonly securityLabels: 'on' | 'off';
  readonly delegations: ExportSettings['delegations'];
  readonly maxDelegations: number;
  readonly nfs3?: boolean;
  readonly nfs3Name?: string[];
  readonly rpcbindPort: number;
}

export const exportFlags = (): Option[] => [
  flag('--exports <file>', 'the subtrees to export, and to whom (default: all, by the flags below)', values.path),
  ...ruleFlags(),
  ...kerberosFlags(),
  ...nfsTlsFlags(),
  flag('--lease <seconds>', 'how long a silent client keeps its opens and locks', values.integer(1, 3600)).default(90),
  flag('--grace <mode>', 'after a restart, which files wait for reclaims').choices(GRACE_MODES).default('selective'),
  flag(
    '--copy-peer <cidr>',
    'a network whose NFS servers files may be copied from; repeatable (default: none)',
    values.networks,
  ),
  flag('--security-labels <state>', "whether files keep clients' labels, such as SELinux's")
    .choices(['on', 'off'])
    .default('on'),
  flag('--delegations <kinds>', 'which files clients may use without asking').choices(DELEGATION_MODES).default('all'),
  flag('--max-delegations <n>', 'the most delegations of one client', values.integer(1, 131_072)).default(4096),
  flag('--nfs3', 'also serve NFSv3, with MOUNT and its lock manager'),
  flag(
    '--nfs3-name <host,...>',
    'what NFSv3 clients mount, for telling them of a restart (default: --advertise)',
    values.hosts,
  ),
  flag('--rpcbind-port <port>', 'where NFSv3 clients ask for ports; 0 is nowhere', values.port).default(RPCBIND_PORT),
];

/** The exports file is followed until the host's signal aborts. */
export async function exportSettings(flags: ExportFlags, host: ServiceHost): Promise<ExportSettings> {
  const { lease, grace, copyPeer: copyPeers = [] } = flags;
  const kerberos = await startKerberos(flags, host);
  const nfsTls = await nfsTlsOf(flags, host);
  return {
    exportTable: await exportTable(flags, host),
    kerberos,
    nfsTls,
    leaseSeconds: lease,
    grace,
    copyPeers,
    securityLabels: flags.securityLabels === 'on',
    delegations: flags.delegations,
    maxDelegations: flags.maxDelegations,
    nfs3: flags.nfs3
      ? { rpcbindPort: flags.rpcbindPort, names: flags.nfs3Name ?? [advertisedAddress(flags)] }
      : undefined,
  };
}

async function exportTable(flags: ExportFlags, host: ServiceHost): Promise<Watched<ExportTable>> {
  const { exports: path, allow } = flags;
  const defaults = ruleDefaults(flags, flags.keytab !== undefined);
  const lack = lackOf({ ...defaults, tls: 'optional' }, flags);
  if (lack) throw new SetupError(`--${lack}`);
  if (path === undefined) {
    const clients = allow ?? [subnetOf(isWildcard(flags.host) ? advertisedAddress(flags) : flags.host)];
    return new Watched(wholeFileSystem(clients, defaults));
  }
  const context = { defaults, lackFor: (rule: Rule) => lackOf(rule, flags) };
  const interpret = async ([bytes]: Buffer[]): Promise<ExportTable> => ({
    exports: await parseExports(path, bytes as Buffer, context),
    within: allow,
  });
  return watchFiles([path], interpret, host);
}

function lackOf({ security, tls }: Pick<Rule, 'security' | 'tls'>, flags: ExportFlags): string | undefined {
  const kerberos = security.find((flavor) => KERBEROS_FLAVORS.includes(flavor));
  if (kerberos && !flags.keytab) return `security ${kerberos} needs a server that has --keytab`;
  if (tls !== 'optional' && !flags.nfsTlsCert) return `'tls: ${tls}' needs a server that has --nfs-tls-cert`;
  if (tls === 'mutual' && !flags.nfsTlsClientCa) return "'tls: mutual' needs a server that has --nfs-tls-client-ca";
  return undefined;
}

/** The narrowest of this machine's networks that holds `host`, or `host` alone when there is none. */
function subnetOf(host: string): string {
  const address = ipaddr.parse(host);
  const lengths = interfaceAddresses()
    .map(
      (each) =>
        [
          ipaddr.fromByteArray(each.address),
          ipaddr.fromByteArray(each.mask).prefixLengthFromSubnetMask() ?? 128,
        ] as const,
    )
    .filter(([own, length]) => own.kind() === address.kind() && address.match(own, length))
    .map(([, length]) => length);
  const isV4 = address.kind() === 'ipv4';
  const length = lengths.length > 0 ? Math.max(...lengths) : isV4 ? 32 : 128;
  return canonicalNetwork(`${host}/${length}`);
}
