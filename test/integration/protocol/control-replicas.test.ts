import { expect, test } from 'vitest';
import { NetworkCluster } from '../../support/network-cluster.ts';
import { Workload } from './workload.ts';

test('with one of two control replicas dead, a lost data server is replaced, and then admitted again', async () => {
  const cluster = await NetworkCluster.start({
    counts: { control: 2 },
    flags: {
      control: ['--slots', 6, '--stripe-unit', '64K', '--replicas', 2],
      mds: ['--any-port', '--squash', 'none'],
    },
  });
  const workload = await Workload.start(cluster.named('mds-1'), 1);
  await workload.progress();

  // It is the first in everyone's --control.
  await cluster.named('control-1').process.kill();
  await cluster.named('ds-1').process.kill();
  await cluster.until(
    ({ dataServers: [lost, heir] }) => lost.state === 'down' && heir.state === 'up' && heir.slots === 6,
  );
  expect(cluster.named('control-2').process.stderr).toContain('slots have a new primary');
  await workload.progress();

  cluster.named('ds-1').spawn();
  await cluster.until(({ health }) => health === 'ok');
  await workload.progress();
  await workload.stop();
});
