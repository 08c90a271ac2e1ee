import { runDataServer } from '@weft/ds';
import { Command } from 'commander';
import {
  type AddressFlags,
  addFlags,
  advertisedAddress,
  controlFlag,
  dataFlag,
  flag,
  hostFlag,
  keyFileFlag,
  nfsPortFlag,
} from '../flags.ts';
import { hostService, named } from '../host.ts';
import { type KerberosFlags, kerberosFlags, startKerberos } from '../kerberos-flags.ts';
import { applyLimits, type LimitFlags, limitFlags } from '../limit-flags.ts';
import { type HttpFlags, httpPortFlag, withMonitor } from '../monitoring.ts';
import {
  type ClusterTlsFlags,
  clusterKeyOf,
  clusterTlsFlags,
  type NfsTlsFlags,
  nfsTlsFlags,
  nfsTlsOf,
} from '../tls-flags.ts';
import * as values from '../values.ts';

interface Flags extends AddressFlags, ClusterTlsFlags, NfsTlsFlags, HttpFlags, KerberosFlags, LimitFlags {
  readonly control: string[];
  readonly keyFile: string;
  readonly data: string;
  readonly name: string | undefined;
  readonly zone?: string;
  readonly advertiseToPeers?: string;
  readonly port: number;
  readonly peerPort: number;
}

export function dsCommand(): Command {
  return addFlags(
    new Command('ds').description('run a data server'),
    controlFlag().makeOptionMandatory(),
    keyFileFlag().makeOptionMandatory(),
    dataFlag('the folder for file data').makeOptionMandatory(),
    flag('--name <name>', "the server's name (default: the one in its folder, or HOSTNAME-PORT)", values.serverName),
    flag(
      '--zone <zone>',
      'its failure domain; copies of a slot go to different ones where they can',
      values.serverName,
    ),
    hostFlag(),
    flag(
      '--advertise <host>',
      'the address that clients are given, or a name for it (default: --host)',
      values.addressOrName,
    ),
    flag(
      '--advertise-to-peers <ip>',
      "the address that Weft's other servers are given (default: --advertise)",
      values.reachableAddress,
    ),
    nfsPortFlag(),
    flag('--peer-port <port>', "the port for Weft's other servers", values.port).default(values.DS_PEER_PORT),
    httpPortFlag('ds'),
    ...clusterTlsFlags(),
    ...nfsTlsFlags(),
    ...kerberosFlags(),
    ...limitFlags('ds'),
  ).action((flags: Flags, command: Command) =>
    hostService(command, async (parent) => {
      const host = named(flags.name ?? 'ds', parent);
      applyLimits(flags, host.log);
      const settings = {
        zone: '',
        ...flags,
        advertise: advertisedAddress(flags),
        kerberos: await startKerberos(flags, host),
        nfsTls: await nfsTlsOf(flags, host),
        key: await clusterKeyOf(flags.keyFile, flags, host),
      };
      await withMonitor('ds', flags, host, (monitor) => runDataServer({ ...settings, monitor }, host));
    }),
  );
}
