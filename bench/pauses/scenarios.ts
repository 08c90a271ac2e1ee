import { rm } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Server } from '../../test/support/network-cluster.ts';
import { output } from '../../test/support/process.ts';
import type { Status } from '../../test/support/status.ts';
import type { Setting, Stage } from './stage.ts';

/** How long the service address takes to stop leading to a lost metadata server. */
const HEALTH_CHECK_MS = 2000;
/** After this, new files no longer go to a lost data server. */
const PROMOTION_MS = 5000;
/** For the failures that end by themselves. */
const OUTAGE_MS = 10_000;
/** The longest that a healthy data server holds a request. */
const BUSY_MS = 7000;

export interface Scenario extends Setting {
  readonly about: string;
  /** Runs under the workload, before the measurement. */
  prepare?(stage: Stage): Promise<unknown>;
  fail(stage: Stage): Promise<unknown>;
  /** What the cluster must come to. It shows that the failure was the one intended. */
  outcome(status: Status, stage: Stage): boolean;
}

const kill = (server: Server) => server.process.kill();
const silence = (server: Server) => server.machine.silence();
const freeze = async (server: Server) => process.kill(server.process.pid, 'SIGSTOP');
const breakDisk = (stage: Stage, server: Server) =>
  output(['xfs_io', '-x', '-c', 'shutdown', stage.diskOf(server).path]);

const victim = ({ cluster }: Stage) => cluster.named('ds-1');
const follower = ({ cluster, before }: Stage) =>
  cluster.named(before.dataServers.find(({ slots }) => slots === 0)?.name ?? '');

const isOk = ({ health }: Status) => health === 'ok';
const isDegraded = ({ health }: Status) => health === 'degraded';
const victimLeadsNothing = ({ dataServers }: Status) =>
  dataServers.some(({ name, slots }) => name === 'ds-1' && slots === 0);
const leads = (role: 'active' | 'standby') => (status: Status, stage: Stage) =>
  status.mds.some((mds) => mds.role === 'active' && mds.host === stage[role].host);

async function hangDisk(stage: Stage, server: Server, ms: number): Promise<void> {
  const { path } = stage.diskOf(server);
  await output(['xfs_freeze', '-f', path]);
  await sleep(ms);
  await output(['xfs_freeze', '-u', path]);
}

async function writeMiB({ mount }: Stage, count: number): Promise<void> {
  await (await mount.process()).py(`write('large', noise(${count} * MiB))`);
}

/** The client's connection is to `lost`, and the address leads new ones to `heir` once its health check has noticed. */
async function reroute({ service }: Stage, lost: Server, heir: Server, { resets = false } = {}): Promise<void> {
  await sleep(HEALTH_CHECK_MS);
  await service.leadTo(heir);
  if (resets) await service.resetConnectionsTo(lost);
}

async function etcdMember({ cluster }: Stage, { isLeader }: { isLeader: boolean }): Promise<Server> {
  for (const member of cluster.all('etcd')) {
    const metrics = await (await fetch(`http://${member.host}:2379/metrics`)).text();
    if (metrics.includes(`\netcd_server_is_leader ${Number(isLeader)}\n`)) return member;
  }
  throw new Error('etcd has no leader');
}

/** With one slot, one data server is only a follower. */
const WITH_FOLLOWER = { counts: { ds: 2 }, controlFlags: ['--slots', 1, '--data-servers', 1], disks: 'ds' } as const;
const WITH_STANDBY = { counts: { mds: 2 }, outcome: leads('standby') };
const WITH_THREE_ETCD = { counts: { etcd: 3, mds: 2 }, outcome: isOk };

export const SCENARIOS: Readonly<Record<string, Scenario>> = {
  none: { about: 'nothing fails', fail: async () => {}, outcome: isOk },

  'ds-kill': { about: 'kill -9 of a data server', fail: (stage) => kill(victim(stage)), outcome: victimLeadsNothing },
  'ds-restart': {
    about: 'kill -9 of a data server, which is started again at once',
    fail: (stage) => kill(victim(stage)).then(() => victim(stage).spawn()),
    outcome: isOk,
  },
  'ds-return': {
    about: 'a data server returns after its slots went to others',
    prepare: (stage) => kill(victim(stage)).then(() => stage.cluster.until(victimLeadsNothing)),
    fail: async (stage) => victim(stage).spawn(),
    outcome: isOk,
  },
  'ds-stop': {
    about: 'SIGSTOP of a data server, and kill -9 after 10 s',
    async fail(stage) {
      await freeze(victim(stage));
      await sleep(OUTAGE_MS);
      await kill(victim(stage));
    },
    outcome: victimLeadsNothing,
  },
  'ds-silent': {
    about: "a data server's host drops all packets",
    fail: (stage) => silence(victim(stage)),
    outcome: victimLeadsNothing,
  },
  'ds-silent-idle': {
    about: 'the same, when the host has acknowledged all that the client has to send',
    async fail(stage) {
      await freeze(victim(stage));
      await sleep(PROMOTION_MS);
      await silence(victim(stage));
    },
    outcome: victimLeadsNothing,
  },
  'ds-link': {
    about: 'two data servers cannot reach each other',
    async fail({ cluster }) {
      const [one, other] = [cluster.named('ds-1'), cluster.named('ds-2')];
      await Promise.all([one.machine.dropFrom(other.host), other.machine.dropFrom(one.host)]);
    },
    outcome: isDegraded,
  },
  'ds-busy': {
    about: 'a healthy data server holds its requests for 7 s, while the client has 96 MiB to send',
    ...WITH_FOLLOWER,
    fail: (stage) => Promise.all([hangDisk(stage, follower(stage), BUSY_MS), writeMiB(stage, 96)]),
    outcome: isOk,
  },
  'follower-disk-fails': {
    about: "a follower's disk fails",
    ...WITH_FOLLOWER,
    fail: (stage) => breakDisk(stage, follower(stage)),
    outcome: isDegraded,
  },
  'follower-disk-hangs': {
    about: "a follower's disk hangs for 35 s",
    ...WITH_FOLLOWER,
    fail: (stage) => hangDisk(stage, follower(stage), 35_000),
    outcome: isDegraded,
  },

  join: {
    about: 'a fourth data server joins',
    prepare: (stage) => writeMiB(stage, 64),
    fail: async ({ cluster }) => (await cluster.prepare('ds')).spawn(),
    outcome: (status) => isOk(status) && status.dataServers.filter(({ slots }) => slots > 0).length === 4,
  },
  drain: {
    about: 'one of three data servers is drained',
    prepare: (stage) => writeMiB(stage, 64),
    fail: ({ cluster }) => cluster.weft('drain', 'ds-1'),
    outcome: ({ dataServers }) => dataServers.some(({ state }) => state === 'drained'),
  },

  'mds-kill': {
    about: 'kill -9 of the active mds, whose folder is removed',
    ...WITH_STANDBY,
    async fail(stage) {
      await kill(stage.active);
      await rm(stage.active.data, { recursive: true });
      await reroute(stage, stage.active, stage.standby);
    },
  },
  'mds-kill-relayed': {
    about: 'the same, for a client of the standby',
    ...WITH_STANDBY,
    isRelayed: true,
    fail: ({ active }) => kill(active).then(() => rm(active.data, { recursive: true })),
  },
  'mds-stop': {
    about: 'SIGSTOP of the active mds, and kill -9 after 10 s',
    ...WITH_STANDBY,
    async fail(stage) {
      await freeze(stage.active);
      await Promise.all([reroute(stage, stage.active, stage.standby), sleep(OUTAGE_MS)]);
      await kill(stage.active);
    },
  },
  'mds-stop-relayed': {
    about: 'SIGSTOP of the active mds, for a client of the standby',
    ...WITH_STANDBY,
    isRelayed: true,
    fail: ({ active }) => freeze(active),
  },
  'mds-disk-fails': {
    about: "the active mds's disk fails",
    ...WITH_STANDBY,
    disks: 'mds',
    fail: (stage) => breakDisk(stage, stage.active).then(() => reroute(stage, stage.active, stage.standby)),
  },
  'mds-silent': {
    about: "the active mds's host drops all packets",
    ...WITH_STANDBY,
    fail: (stage) => silence(stage.active).then(() => reroute(stage, stage.active, stage.standby)),
  },
  'mds-silent-idle': {
    about: 'the same, when the host has acknowledged all that the client has to send',
    ...WITH_STANDBY,
    async fail(stage) {
      await freeze(stage.active);
      await reroute(stage, stage.active, stage.standby);
      await silence(stage.active);
    },
  },
  'mds-silent-reset': {
    about: 'the same, and the address resets the connections to it',
    ...WITH_STANDBY,
    fail: (stage) => silence(stage.active).then(() => reroute(stage, stage.active, stage.standby, { resets: true })),
  },
  'mds-silent-relayed': {
    about: 'the same, for a client of the standby',
    ...WITH_STANDBY,
    isRelayed: true,
    fail: ({ active }) => silence(active),
  },
  'mds-and-ds-kill': {
    about: 'kill -9 of the active mds and of a data server, as when they share a host',
    ...WITH_STANDBY,
    async fail(stage) {
      await Promise.all([kill(stage.active), kill(victim(stage))]);
      await reroute(stage, stage.active, stage.standby);
    },
  },
  'mds-kill-after-ds': {
    about: 'kill -9 of the active mds just after that of a data server',
    ...WITH_STANDBY,
    prepare: (stage) => kill(victim(stage)).then(() => stage.cluster.until(victimLeadsNothing)),
    fail: (stage) => kill(stage.active).then(() => reroute(stage, stage.active, stage.standby)),
  },
  'standby-kill': {
    about: 'kill -9 of the standby that relays the client',
    ...WITH_STANDBY,
    isRelayed: true,
    fail: (stage) => kill(stage.standby).then(() => reroute(stage, stage.standby, stage.active)),
    outcome: leads('active'),
  },
  'standby-silent': {
    about: 'the host of the standby that relays the client drops all packets',
    ...WITH_STANDBY,
    isRelayed: true,
    fail: (stage) => silence(stage.standby).then(() => reroute(stage, stage.standby, stage.active)),
    outcome: leads('active'),
  },

  control: {
    about: 'the only control is away for 10 s',
    async fail({ cluster }) {
      await kill(cluster.named('control-1'));
      await sleep(OUTAGE_MS);
      cluster.named('control-1').spawn();
    },
    outcome: isOk,
  },
  'etcd-follower': {
    about: 'kill -9 of a follower among three etcd members',
    ...WITH_THREE_ETCD,
    fail: (stage) => etcdMember(stage, { isLeader: false }).then(kill),
  },
  'etcd-leader': {
    about: "kill -9 of etcd's leader",
    ...WITH_THREE_ETCD,
    fail: (stage) => etcdMember(stage, { isLeader: true }).then(kill),
  },
  'etcd-leader-silent': {
    about: "the host of etcd's leader drops all packets",
    ...WITH_THREE_ETCD,
    fail: (stage) => etcdMember(stage, { isLeader: true }).then(silence),
  },
  'etcd-all': {
    about: 'all three etcd members are away for 10 s',
    ...WITH_THREE_ETCD,
    async fail({ cluster }) {
      await Promise.all(cluster.all('etcd').map(kill));
      await sleep(OUTAGE_MS);
      for (const member of cluster.all('etcd')) member.spawn();
    },
  },
};
