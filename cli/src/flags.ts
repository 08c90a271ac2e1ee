/** The flags that several commands share. */
import { type ExportRules, SQUASH_MODES } from '@weft/cluster';
import { DELEGATION_MODES, type ExportSettings, GRACE_MODES } from '@weft/mds';
import { NFS_PORT } from '@weft/nfs';
import { RPCBIND_PORT } from '@weft/nfs3';
import { interfaceAddresses, isWildcard, SetupError } from '@weft/runtime';
import { type Command, Option } from 'commander';
import ipaddr from 'ipaddr.js';
import * as values from './values.ts';

/** An option that can also be given in the environment: `--data-servers` as WEFT_DATA_SERVERS. */
export function flag<T>(syntax: string, description: string, parse?: (text: string, earlier: T) => T): Option {
  const option = new Option(syntax, description);
  option.env(`WEFT_${option.name().toUpperCase().replaceAll('-', '_')}`);
  return parse ? option.argParser(parse) : option;
}

export function addFlags(command: Command, ...options: Option[]): Command {
  for (const option of options) command.addOption(option);
  return command;
}

/**
 * commander takes any value of a variable as "on", and an empty one as a value. Here WEFT_ANY_PORT=false means off,
 * and an empty variable counts as not set.
 */
export function normalizeEnvironment(command: Command): void {
  for (const option of command.options) {
    const { envVar = '' } = option;
    const value = process.env[envVar]?.trim().toLowerCase();
    if (value === undefined) continue;
    const isSwitch = option.isBoolean();
    if (value === '' || (isSwitch && ['0', 'false', 'no', 'off'].includes(value))) delete process.env[envVar];
    else if (isSwitch && !['1', 'true', 'yes', 'on'].includes(value)) {
      throw new SetupError(`${envVar} is '${process.env[envVar]}'; set it to true or false`);
    }
  }
}

export const dataFlag = (description: string): Option => flag('--data <dir>', description, values.path);
export const keyFileFlag = (): Option => flag('--key-file <file>', "the file with the cluster's key", values.path);
export const controlFlag = (): Option => flag('--control <host,...>', 'the control replicas', values.controlAddresses);
export const nfsPortFlag = (): Option => flag('--port <port>', 'the NFS port', values.port).default(NFS_PORT);
export const jsonFlag = (): Option => flag('--json', 'print JSON');
export const hostFlag = (): Option =>
  flag('--host <ip>', 'the only address to listen on', values.ipAddress).default('127.0.0.1');

export interface AddressFlags {
  readonly host: string;
  readonly advertise?: string;
}

export const addressFlags = (): Option[] => [
  hostFlag(),
  flag('--advertise <ip>', 'the address that clients and peers are given (default: --host)', values.ipAddress),
];

export function advertisedAddress({ host, advertise = host }: AddressFlags): string {
  if (!isWildcard(advertise)) return advertise;
  throw new SetupError(`clients cannot be sent to ${advertise}; give --advertise an address that they can reach`);
}

export interface PlacementFlags {
  readonly replicas?: number;
  readonly repairAfter: number;
  readonly slots?: number;
  readonly stripeUnit?: number;
}

export const placementFlags = (dataServers: number, description: string): Option[] => [
  flag('--data-servers <n>', description, values.integer(1, 256)).default(dataServers),
  flag('--replicas <n>', 'copies of the data (default: 1, or what the cluster has)', values.replicas),
  flag(
    '--repair-after <seconds>',
    'how long a data server may be down before its copies are made again',
    values.integer(1, 604_800),
  ).default(60),
  flag('--slots <n>', 'the slots of a new cluster (default: 60)', values.integer(1, 4096)),
  flag('--stripe-unit <size>', 'the stripe unit of a new cluster (default: 4M)', values.stripeUnit),
];

export function placementSettings({ replicas, repairAfter, slots, stripeUnit }: PlacementFlags) {
  return { copies: replicas, repairAfterSeconds: repairAfter, slots, stripeUnitBytes: stripeUnit };
}

export interface ExportFlags extends AddressFlags {
  readonly allow?: string[];
  readonly squash: ExportRules['squash'];
  readonly anyPort?: boolean;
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
  flag('--allow <cidr>', 'a network that may mount; repeatable (default: the subnet of --host)', values.networks),
  flag('--squash <who>', 'whose requests are made as nobody').choices(SQUASH_MODES).default('root'),
  flag('--any-port', 'accept clients whose source port is above 1023'),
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

export function exportSettings(flags: ExportFlags): ExportSettings {
  const { squash, anyPort = false, lease, grace, copyPeer: copyPeers = [] } = flags;
  const allow = flags.allow ?? [subnetOf(isWildcard(flags.host) ? advertisedAddress(flags) : flags.host)];
  return {
    rules: { allow, squash, anyPort },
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
  return `${(isV4 ? ipaddr.IPv4 : ipaddr.IPv6).networkAddressFromCIDR(`${host}/${length}`)}/${length}`;
}
