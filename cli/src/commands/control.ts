import { runControl } from '@weft/control';
import { Command } from 'commander';
import { type EtcdFlags, etcdFlags, withEtcd } from '../etcd.ts';
import {
  addFlags,
  flag,
  hostFlag,
  keyFileFlag,
  type PlacementFlags,
  placementFlags,
  placementSettings,
} from '../flags.ts';
import { hostService, named } from '../host.ts';
import { type HttpFlags, httpPortFlag, statusTokenFlag, withMonitor } from '../monitoring.ts';
import { applyNatsLogin, type NatsFlags, natsFlag, natsLoginFlags } from '../nats.ts';
import { type ClusterTlsFlags, clusterKeyOf, clusterTlsFlags } from '../tls-flags.ts';
import * as values from '../values.ts';

interface Flags extends ClusterTlsFlags, EtcdFlags, HttpFlags, NatsFlags, PlacementFlags {
  readonly keyFile: string;
  readonly replaceKey?: boolean;
  readonly host: string;
  readonly port: number;
  readonly dataServers: number;
}

export function controlCommand(): Command {
  return addFlags(
    new Command('control').description('run the control service, which keeps the membership and the cluster map'),
    ...etcdFlags(),
    keyFileFlag().makeOptionMandatory(),
    flag('--replace-key', "make --key-file the cluster's key, in place of the one that it has"),
    ...clusterTlsFlags(),
    hostFlag(),
    flag('--port <port>', 'the gRPC port', values.port).default(values.CONTROL_PORT),
    httpPortFlag('control'),
    statusTokenFlag(),
    natsFlag('the NATS servers to publish events to (default: no events)'),
    ...natsLoginFlags(),
    ...placementFlags(1, 'how many data servers the first map waits for'),
  ).action((flags: Flags, command: Command) =>
    hostService(command, async (parent) => {
      const host = named('control', parent);
      const { dataServers, replaceKey = false, nats = [] } = flags;
      const settings = {
        key: await clusterKeyOf(flags.keyFile, flags, host),
        replaceKey,
        dataServers,
        nats,
        ...placementSettings(flags),
      };
      await applyNatsLogin(flags, host);
      const listen = { host: flags.host, port: flags.port };
      await withMonitor('control', flags, host, (monitor) =>
        withEtcd(flags, host, (coordinator) => runControl({ ...settings, coordinator, listen, monitor }, host)),
      );
    }),
  );
}
