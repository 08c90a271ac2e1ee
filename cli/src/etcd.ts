import { type Coordinator, connectEtcdCoordinator } from '@weft/coordinator';
import type { ServiceHost } from '@weft/runtime';
import type { Option } from 'commander';
import { flag } from './flags.ts';
import * as values from './values.ts';

export interface EtcdFlags {
  readonly etcd: string[];
  readonly etcdPrefix: string;
  readonly etcdWait: number;
}

export const etcdFlags = (): Option[] => [
  flag('--etcd <url,...>', 'the members of etcd', values.etcdUrls).makeOptionMandatory(),
  flag('--etcd-prefix <prefix>', "what the cluster's keys in etcd start with").default('/weft/'),
  flag('--etcd-wait <seconds>', 'how long to wait for etcd at start', values.integer(1, 86_400)).default(300),
];

export async function withEtcd(
  flags: EtcdFlags,
  { log, signal }: ServiceHost,
  use: (coordinator: Coordinator) => Promise<void>,
): Promise<void> {
  const options = { urls: flags.etcd, prefix: flags.etcdPrefix, patienceMs: flags.etcdWait * 1000, log, signal };
  const coordinator = await connectEtcdCoordinator(options);
  await use(coordinator).finally(() => coordinator.close());
}
