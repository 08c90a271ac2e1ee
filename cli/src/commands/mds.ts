import { runMetadataServer } from '@weft/mds';
import { ClusterKey } from '@weft/proto';
import { Command } from 'commander';
import { type EtcdFlags, etcdFlags, withEtcd } from '../etcd.ts';
import {
  addFlags,
  addressFlags,
  advertisedAddress,
  controlFlag,
  dataFlag,
  type ExportFlags,
  exportFlags,
  exportSettings,
  flag,
  keyFileFlag,
  nfsPortFlag,
} from '../flags.ts';
import { hostService, named } from '../host.ts';
import * as values from '../values.ts';

interface Flags extends EtcdFlags, ExportFlags {
  readonly control: string[];
  readonly keyFile: string;
  readonly data: string;
  readonly port: number;
  readonly grpcPort: number;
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
    ...exportFlags(),
  ).action((flags: Flags, command: Command) =>
    hostService(command, async (parent) => {
      const host = named('mds', parent);
      const settings = {
        ...flags,
        ...exportSettings(flags),
        advertise: advertisedAddress(flags),
        key: await ClusterKey.read(flags.keyFile),
      };
      await withEtcd(flags, host, (coordinator) => runMetadataServer({ ...settings, coordinator }, host));
    }),
  );
}
