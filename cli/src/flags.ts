/** The flags that several commands share. */
import { NFS_PORT } from '@weft/nfs';
import { isWildcard, SetupError } from '@weft/runtime';
import { type Command, Option } from 'commander';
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
