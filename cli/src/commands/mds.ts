import { DEFAULT_JOURNAL_LIMIT_MIB, runMetadataServer } from '@weft/mds';
import { Command } from 'commander';
import { type EtcdFlags, etcdFlags, withEtcd } from '../etcd.ts';
import { type ExportFlags, exportFlags, exportSettings } from '../export-flags.ts';
import {
  addFlags,
  addressFlags,
  advertisedAddress,
  controlFlag,
  dataFlag,
  flag,
  keyFileFlag,
  nfsPortFlag,
} from '../flags.ts';
import { hostService, named } from '../host.ts';
import { applyLimits, type LimitFlags, limitFlags } from '../limit-flags.ts';
import { type HttpFlags, httpPortFlag, withMonitor } from '../monitoring.ts';
import { applyNatsLogin, type NatsLoginFlags, natsLoginFlags } from '../nats.ts';
import { type ClusterTlsFlags, clusterKeyOf, clusterTlsFlags } from '../tls-flags.ts';
import * as values from '../values.ts';

interface Flags extends ClusterTlsFlags, NatsLoginFlags, EtcdFlags, ExportFlags, HttpFlags, LimitFlags {
  readonly control: string[];
  readonly keyFile: string;
  readonly data: string;
  readonly port: number;
  readonly grpcPort: number;
  readonly peerPort: number;
  readonly journalLimit: number;
}

export function mdsCommand(): Command {
  return addFlags(
    new Command('mds').description('run a metadata server, which clients mount'),
    ...etcdFlags(),
    controlFlag().makeOptionMandatory(),
    keyFileFlag().makeOptionMandatory(),
    dataFlag('the folder for the metadata').makeOptionMandatory(),
    ...addressFlags(),
    nfsPortFlag(),
    flag('--grpc-port <port>', 'the port for data servers and control', values.port).default(7491),
    flag('--peer-port <port>', 'the port for other metadata servers', values.port).default(7493),
    httpPortFlag('mds'),
    flag(
      '--journal-limit <mib>',
      'how much journal to keep for a standby that is away',
      values.integer(1, 1024),
    ).default(DEFAULT_JOURNAL_LIMIT_MIB),
    ...clusterTlsFlags(),
    ...natsLoginFlags(),
    ...exportFlags(),
    ...limitFlags('mds'),
  ).action((flags: Flags, command: Command) =>
    hostService(command, async (parent) => {
      const host = named('mds', parent);
      applyLimits(flags, host.log);
      await applyNatsLogin(flags, host);
      const settings = {
        ...flags,
        ...(await exportSettings(flags, host)),
        journalLimitMiB: flags.journalLimit,
        advertise: advertisedAddress(flags),
        key: await clusterKeyOf(flags.keyFile, flags, host),
      };
      await withMonitor('mds', flags, host, (monitor) =>
        withEtcd(flags, host, (coordinator) => runMetadataServer({ ...settings, coordinator, monitor }, host)),
      );
    }),
  );
}
