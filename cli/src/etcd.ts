import { type Coordinator, connectEtcdCoordinator } from '@weft/coordinator';
import { type ServiceHost, watchLogin } from '@weft/runtime';
import type { Option } from 'commander';
import { flag } from './flags.ts';
import { fileFlag, requireTogether } from './tls-flags.ts';
import * as values from './values.ts';

export interface EtcdFlags {
  readonly etcd: string[];
  readonly etcdPrefix: string;
  readonly etcdWait: number;
  readonly etcdCa?: string;
  readonly etcdCert?: string;
  readonly etcdKey?: string;
  readonly etcdUser?: string;
  readonly etcdPasswordFile?: string;
}

export const etcdFlags = (): Option[] => [
  flag('--etcd <url,...>', 'the members of etcd', values.etcdUrls).makeOptionMandatory(),
  flag('--etcd-prefix <prefix>', "what the cluster's keys in etcd start with").default('/weft/'),
  flag('--etcd-wait <seconds>', 'how long to wait for etcd at start', values.integer(1, 86_400)).default(300),
  fileFlag('--etcd-ca', "the authorities that sign etcd's certificates (default: the public ones)"),
  fileFlag('--etcd-cert', 'the certificate to show etcd'),
  fileFlag('--etcd-key', 'its private key'),
  flag('--etcd-user <name>', 'the user in etcd'),
  fileFlag('--etcd-password-file', "that user's password"),
];

export async function withEtcd(
  flags: EtcdFlags,
  { log, signal }: ServiceHost,
  use: (coordinator: Coordinator) => Promise<void>,
): Promise<void> {
  const { etcdCa: ca, etcdCert: cert, etcdKey: key, etcdUser: user, etcdPasswordFile: secretFile } = flags;
  requireTogether({ '--etcd-cert': cert, '--etcd-key': key });
  requireTogether({ '--etcd-user': user, '--etcd-password-file': secretFile });
  const login = await watchLogin({ ca, cert, key, user, secretFile }, { log, signal });
  const options = { urls: flags.etcd, login, prefix: flags.etcdPrefix, patienceMs: flags.etcdWait * 1000, log, signal };
  const coordinator = await connectEtcdCoordinator(options);
  await use(coordinator).finally(() => coordinator.close());
}
