import { setTimeout as sleep } from 'node:timers/promises';
import { NetworkCluster } from '../../test/support/network-cluster.ts';
import { LightClient } from './clients.ts';
import { meterCpu, meterTraffic } from './meters.ts';
import { administer } from './testbed.ts';

const SLOTS_A_SERVER = 10;
const BUSY_CLIENTS = 32;
const WARM_UP_MS = 2000;
const BUSY_MS = 3000;
const SETTLE_MS = 2000;
const IDLE_MS = 5000;

/** What an idle cluster uses each second. */
interface IdleCosts {
  readonly mdsCpuMs: number;
  readonly controlCpuMs: number;
  readonly etcdCpuMs: number;
  /** These three are for one data server. */
  readonly dataServerCpuMs: number;
  readonly heartbeatBytes: number;
  readonly pingBytes: number;
  /** Between control and the mds, and between control and etcd. */
  readonly describeBytes: number;
  readonly mapReadBytes: number;
}

/** The times are the mds's CPU time, beyond what it uses when idle. */
export interface Costs extends IdleCosts {
  readonly servers: number;
  readonly mapBytes: number;
  readonly renewalMs: number;
  readonly smallFileMs: number;
  readonly wideReadMs: number;
  readonly wideWriteMs: number;
  readonly mapChangeMs: number;
  /** For each client that has a file open with a grant at every server: its recall, and its new layout and grants. */
  readonly recallMs: number;
}

/** Measures what control traffic and clients cost in a cluster of one size, with two copies. */
export async function measureCosts(servers: number, clientCount: number): Promise<Costs> {
  const cluster = await NetworkCluster.start({
    counts: { ds: servers },
    flags: { control: ['--replicas', 2, '--slots', servers * SLOTS_A_SERVER], mds: ['--any-port'] },
  });
  const mds = cluster.named('mds-1');
  const mountClients = async (count: number): Promise<LightClient[]> => {
    const clients: LightClient[] = [];
    while (clients.length < count) clients.push(await LightClient.mount(mds, `wide-${clients.length % BUSY_CLIENTS}`));
    return clients;
  };
  const busy = await mountClients(BUSY_CLIENTS);
  for (const client of busy) await client.createWideFile();
  // Until its code has been compiled, a server is several times as costly.
  await repeat(busy, WARM_UP_MS, (client) => client.writeWideFile());
  await sleep(SETTLE_MS);
  const idle = await measureIdle(cluster);

  /** `work` resolves to how many times it did the thing. */
  const costOf = async (work: () => Promise<number>): Promise<number> => {
    const [cpuMs, startedAtMs] = [meterCpu(mds), performance.now()];
    const count = await work();
    return (cpuMs() - (idle.mdsCpuMs * (performance.now() - startedAtMs)) / 1000) / count;
  };
  const costWhenBusy = async (action: (client: LightClient) => Promise<void>): Promise<number> => {
    await repeat(busy, WARM_UP_MS, action);
    return costOf(() => repeat(busy, BUSY_MS, action));
  };
  const drain = async (how: '--detach' | '--cancel'): Promise<number> => {
    await administer(cluster, 'drain', `ds-${servers}`, how);
    await cluster.until(({ health }) => health === 'ok');
    return 1;
  };

  const wideWriteMs = await costWhenBusy((client) => client.writeWideFile());
  const wideReadMs = await costWhenBusy((client) => client.readWideFile());
  const mapChangeMs = await costOf(() => drain('--detach'));
  await drain('--cancel');

  const crowd = await mountClients(clientCount);
  for (const client of crowd) await client.holdWideFile();
  const renewalMs = await costOf(() => renewOneByOne(crowd));
  const crowdedChangeMs = await costOf(async () => {
    await drain('--detach');
    await Promise.all(crowd.map((client) => client.holdWideFile()));
    return 1;
  });
  const recallMs = (crowdedChangeMs - mapChangeMs) / crowd.length;

  // Last, so that the drains have next to nothing to copy.
  const smallFileMs = await costWhenBusy((client) => client.writeSmallFile());
  const mapBytes = await storedMapBytes(cluster);
  return { servers, ...idle, mapBytes, renewalMs, smallFileMs, wideReadMs, wideWriteMs, mapChangeMs, recallMs };
}

async function measureIdle(cluster: NetworkCluster): Promise<IdleCosts> {
  const [control, mds, etcd] = [cluster.named('control-1'), cluster.named('mds-1'), cluster.named('etcd-1')];
  const dataServers = cluster.all('ds');
  const first = cluster.named('ds-1');
  const heartbeats = await meterTraffic(first, [mds, control]);
  const pings = await meterTraffic(first, dataServers);
  const describes = await meterTraffic(control, [mds]);
  const mapReads = await meterTraffic(control, [etcd]);
  const cpu = { mds: meterCpu(mds), control: meterCpu(control), etcd: meterCpu(etcd), ds: meterCpu(...dataServers) };
  await sleep(IDLE_MS);
  const seconds = IDLE_MS / 1000;
  return {
    mdsCpuMs: cpu.mds() / seconds,
    controlCpuMs: cpu.control() / seconds,
    etcdCpuMs: cpu.etcd() / seconds,
    dataServerCpuMs: cpu.ds() / seconds / dataServers.length,
    heartbeatBytes: await heartbeats(),
    pingBytes: await pings(),
    describeBytes: await describes(),
    mapReadBytes: await mapReads(),
  };
}

/** Has every client repeat the action for a time, and returns how often it was done. */
async function repeat(clients: LightClient[], ms: number, action: (client: LightClient) => Promise<void>) {
  const deadline = performance.now() + ms;
  let count = 0;
  const work = async (client: LightClient): Promise<void> => {
    for (; performance.now() < deadline; count++) await action(client);
  };
  await Promise.all(clients.map(work));
  return count;
}

/** Idle clients do not renew together, so each renewal has to wake the server. */
async function renewOneByOne(clients: LightClient[]): Promise<number> {
  let count = 0;
  for (const deadline = performance.now() + BUSY_MS; performance.now() < deadline; count++) {
    await clients[count % clients.length]?.renewLease();
    await sleep(1);
  }
  return count;
}

async function storedMapBytes(cluster: NetworkCluster): Promise<number> {
  const body = JSON.stringify({ key: btoa('/weft/keys/map') });
  const response = await fetch(`http://${cluster.named('etcd-1').host}:2379/v3/kv/range`, { method: 'POST', body });
  const { kvs } = (await response.json()) as { kvs: [{ value: string }] };
  return atob(kvs[0].value).length;
}
