import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Etcd3 } from 'etcd3';
import { canConnect, loopbackAddress } from './addresses.ts';
import { Authority, type CertificateFiles, flagsOf } from './certificates.ts';
import { runWeft, WEFT } from './cluster.ts';
import { TestNats } from './nats.ts';
import { TestProcess } from './process.ts';
import { Scope, temporaryFolder } from './scope.ts';
import { askStatus } from './status.ts';

export const newSecret = (): string => randomBytes(20).toString('hex');

/** An etcd that wants a client certificate, and the password of the user `weft`, who may use nothing but /weft/. */
async function startSecureEtcd(authority: Authority, password: string) {
  const host = await loopbackAddress();
  const { cert, key, ca } = authority.issue({ names: [host] });
  const [url, peerUrl] = [`https://${host}:2379`, `http://${host}:2380`];
  const flags = {
    ...{ 'data-dir': await temporaryFolder(), 'listen-client-urls': url, 'advertise-client-urls': url },
    ...{ 'listen-peer-urls': peerUrl, 'initial-advertise-peer-urls': peerUrl, 'initial-cluster': `default=${peerUrl}` },
    ...{ 'cert-file': cert, 'key-file': key, 'trusted-ca-file': ca, 'client-cert-auth': true },
  };
  const command = ['env', '-i', '/usr/bin/etcd', ...Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`)];
  const scope = Scope.current;
  let process: TestProcess;
  async function start(): Promise<void> {
    process = scope.own(() => TestProcess.serve('etcd', command));
    await process.until(async () => process.stderr.includes('serving client requests') && canConnect(host, 2379));
  }
  await start();

  const credentials = {
    rootCertificate: readFileSync(ca),
    privateKey: readFileSync(key),
    certChain: readFileSync(cert),
  };
  const options = { hosts: url, credentials, grpcOptions: { 'grpc.enable_http_proxy': 0 } };
  const admin = new Etcd3(options);
  Scope.current.defer(() => admin.close());
  await (await admin.role('weft').create()).grant({
    permission: 'Readwrite',
    range: admin.range({ prefix: '/weft/' }),
  });
  await (await admin.user('weft').create(password)).addRole('weft');
  await (await admin.user('root').create(newSecret())).addRole('root');
  await admin.auth.authEnable();
  return { url, restart: () => process.kill().then(start) };
}

/** Control, two metadata servers and two data servers with two copies, with every kind of TLS and every password. */
export async function startSecureCluster() {
  const folder = await temporaryFolder();
  const [inside, outside, services] = [new Authority(folder), new Authority(folder), new Authority(folder)];
  const [host, standbyHost] = [await loopbackAddress(), await loopbackAddress()];
  const secrets = { key: newSecret(), etcd: newSecret(), nats: newSecret(), page: newSecret(), url: newSecret() };
  const fileOf = (name: keyof typeof secrets): string => join(folder, name);
  for (const [name, secret] of Object.entries(secrets))
    writeFileSync(join(folder, name), `\ufeff${secret}\r\n`, 'utf16le');

  const etcd = await startSecureEtcd(services, secrets.etcd);
  const nats = await TestNats.startWith((address) => {
    const { cert, key, ca } = services.issue({ names: [address] });
    return [
      '--tlsverify',
      '--tlscert',
      cert,
      '--tlskey',
      key,
      '--tlscacert',
      ca,
      '--user',
      'weft',
      '--pass',
      secrets.nats,
    ];
  });
  const files: Record<'cluster' | 'nfs' | 'services', CertificateFiles> = {
    cluster: inside.issue(),
    nfs: outside.issue({ names: [host, standbyHost] }),
    services: services.issue(),
  };

  const flags = {
    member: ['--key-file', fileOf('key'), ...flagsOf('--tls', files.cluster), '--tls-peer-name', 'weft'],
    etcd: [
      '--etcd',
      etcd.url,
      ...flagsOf('--etcd', files.services),
      '--etcd-user',
      'weft',
      '--etcd-password-file',
      fileOf('etcd'),
    ],
    nats: [...flagsOf('--nats', files.services), '--nats-user', 'weft', '--nats-password-file', fileOf('nats')],
    nfs: ['--nfs-tls-cert', files.nfs.cert, '--nfs-tls-key', files.nfs.key, '--nfs-tls-client-ca', files.nfs.ca],
  };
  const server = (name: string, at: string) => [
    '--host',
    at,
    '--control',
    host,
    '--data',
    join(folder, name),
    ...flags.nfs,
  ];
  const mds = (name: string, at: string) => ['mds', ...server(name, at), ...flags.etcd, ...flags.nats, '--any-port'];
  const ds = (n: number) => [
    'ds',
    ...server(`ds-${n}`, host),
    `--name=ds-${n}`,
    `--port=${2049 + n}`,
    `--peer-port=${7500 + n}`,
  ];
  const page = ['--status-token-file', fileOf('page'), '--nats', `nats://nobody:${secrets.url}@${nats.host}`];
  const commands = {
    control: ['control', '--host', host, ...flags.etcd, ...flags.nats, ...page, '--data-servers=2', '--replicas=2'],
    mds: mds('mds', host),
    standby: mds('standby', standbyHost),
    'ds-1': ds(1),
    'ds-2': ds(2),
  };
  type Name = keyof typeof commands;

  const scope = Scope.current;
  const started: TestProcess[] = [];
  const running = {} as Record<Name, TestProcess>;
  function spawn(name: Name): void {
    const command = [...WEFT, ...commands[name], ...flags.member, '--log-level=debug'];
    running[name] = scope.own(() => TestProcess.serve(name, command));
    started.push(running[name]);
  }
  const { cert: tlsCert, key: tlsKey, ca: tlsCa } = files.cluster;
  const status = () => askStatus({ control: [`${host}:7490`], keyFile: fileOf('key'), tlsCert, tlsKey, tlsCa });
  const untilWhole = (roles: string): Promise<void> =>
    running.control.until(async () => {
      const { health, mds: all, dataServers } = await status();
      const areCurrent = dataServers.every(({ name, pid }) => running[name as Name].pid === pid);
      return health === 'ok' && areCurrent && String(all.map(({ role }) => role).sort()) === roles;
    });

  for (const name of ['control', 'mds', 'ds-1', 'ds-2'] as const) spawn(name);
  await untilWhole('active');
  spawn('standby');
  await untilWhole('active,standby');
  const admin = (...args: string[]) => runWeft([...args, '--control', host, ...flags.member]);
  const authorities = { inside, outside, services };
  return {
    host,
    standbyHost,
    folder,
    authorities,
    files,
    flags,
    secrets,
    fileOf,
    etcd,
    nats,
    running,
    started,
    spawn,
    status,
    untilWhole,
    admin,
  };
}
