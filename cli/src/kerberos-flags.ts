import { resolve } from 'node:path';
import { GssAcceptor, Identities } from '@weft/rpc';
import { type ServiceHost, SetupError } from '@weft/runtime';
import type { Option } from 'commander';
import { flag } from './flags.ts';
import * as values from './values.ts';

export interface KerberosFlags {
  readonly keytab?: string;
  readonly idMap?: string;
}

export const kerberosFlags = (): Option[] => [
  flag('--keytab <file>', "the keys of the server's principal nfs/HOST; turns Kerberos on", values.path),
  flag('--id-map <file>', "which users Kerberos principals are (default: the system's users)", values.path),
];

/** Undefined when Kerberos is off. */
export async function startKerberos(
  { keytab, idMap }: KerberosFlags,
  host: ServiceHost,
): Promise<GssAcceptor | undefined> {
  if (keytab !== undefined) return GssAcceptor.open(keytab, await Identities.follow(idMap, host), host.log);
  if (idMap !== undefined) throw new SetupError('--id-map is for Kerberos; give --keytab too');
  return undefined;
}

/** The same settings, for a child process. */
export function kerberosArguments({ keytab, idMap }: KerberosFlags): string[] {
  const given = Object.entries({ keytab, 'id-map': idMap });
  return given.flatMap(([name, path]) => (path === undefined ? [] : [`--${name}=${resolve(path)}`]));
}
