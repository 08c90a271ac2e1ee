import { beforeAll, describe, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { startUp } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';

/** A kernel that was promised CB_NOTIFY_LOCK asks again by itself only after this long. */
const POLL_INTERVAL_MS = 30_000;

describe.each(CHOSEN_KERNELS)('Linux %s', (kernel) => {
  let guest;
  let cluster;
  let first;
  let second;
  beforeAll(async () => {
    guest = await Guest.boot(kernel, { tracing: true });
    cluster = await startUp({ host: await bridgeAddress() });
    first = await guest.mount(cluster);
    second = await guest.mountAsSecondClient(cluster);
  });

  async function open(mount, name) {
    const app = await mount.process();
    await app.py(`fd = os.open('${name}', os.O_CREAT | os.O_RDWR)`);
    return app;
  }

  const tryLock = (app, kind, start, length) =>
    app.errno(`fcntl.lockf(fd, fcntl.LOCK_${kind} | fcntl.LOCK_NB, ${length}, ${start})`);

  test('byte ranges exclude another client, exactly as far as they reach', async () => {
    const [holder, rival] = [await open(first, 'ranges'), await open(second, 'ranges')];
    expect(await tryLock(holder, 'EX', 100, 100)).toBe('OK');
    expect(await tryLock(holder, 'SH', 2 ** 40, 0)).toBe('OK');
    await holder.py('fcntl.lockf(fd, fcntl.LOCK_UN, 10, 150)');

    expect(await tryLock(rival, 'SH', 99, 2)).toBe('EAGAIN');
    expect(await tryLock(rival, 'EX', 0, 100)).toBe('OK');
    expect(await tryLock(rival, 'EX', 150, 10)).toBe('OK');
    expect(await tryLock(rival, 'EX', 160, 1)).toBe('EAGAIN');
    expect(await tryLock(rival, 'SH', 2 ** 50, 1)).toBe('OK');
    expect(await tryLock(rival, 'EX', 2 ** 51, 1)).toBe('EAGAIN');

    await holder.py('os.close(fd)');
    expect(await tryLock(rival, 'EX', 0, 0)).toBe('OK');
  });

  test('CB_NOTIFY_LOCK wakes a blocked lock', async () => {
    const notifications = async () => (await cluster.status()).mds[0].lockNotifications;
    const lockCalls = async () => (await second.stats()).calls.LOCK;
    const [holder, waiter] = [await open(first, 'blocked'), await open(second, 'blocked')];
    await holder.py('fcntl.lockf(fd, fcntl.LOCK_EX)');
    const before = { notifications: await notifications(), locks: await lockCalls() };
    // The kernel calls this function when a notification finds a process that waits for one, and does not poll.
    await guest.sh(`
      mount -t tracefs none /sys/kernel/tracing && cd /sys/kernel/tracing
      echo p:woken nfs4_wake_lock_waiter > kprobe_events && echo 1 > events/kprobes/woken/enable`);

    const started = performance.now();
    const granted = waiter.py('fcntl.lockf(fd, fcntl.LOCK_EX)');
    await eventually(async () => (await lockCalls()) > before.locks);
    await holder.py('fcntl.lockf(fd, fcntl.LOCK_UN)');
    await granted;

    expect(performance.now() - started).toBeLessThan(POLL_INTERVAL_MS);
    expect(await guest.sh(`awk '{print $2}' /sys/kernel/tracing/kprobe_profile`)).toBe('1');
    expect(await lockCalls()).toBe(before.locks + 2);
    await eventually(async () => expect(await notifications()).toBe(before.notifications + 1));
  });

  test('a client that is evicted loses its lock, cannot write under it, and can go on with other files', async () => {
    const [holder, rival] = [await open(second, 'evicted'), await open(first, 'evicted')];
    await holder.py(`fcntl.lockf(fd, fcntl.LOCK_EX); os.write(fd, b'before'); os.fsync(fd)`);
    expect(await tryLock(rival, 'EX', 0, 0)).toBe('EAGAIN');
    const { id } = await eventually(async () => {
      const client = (await cluster.json('clients')).clients.find(({ address }) => address === '192.0.2.200');
      expect(client).toMatchObject({
        ...{ name: expect.stringContaining('client-200'), implementation: expect.stringContaining(`Linux ${kernel}`) },
        ...{ version: '4.2', state: 'active', locks: 1, direct: { writtenBytes: 6 }, bypassShare: 1 },
      });
      return client;
    });

    await cluster.json('clients', '--evict', id);
    expect(await tryLock(rival, 'EX', 0, 0)).toBe('OK');
    expect(await holder.errno(`os.pwrite(fd, b'after!', 0); os.fsync(fd)`)).toBe('EIO');
    expect(await rival.py(`read('evicted').decode()`)).toBe('before');
    expect(await holder.py(`write('later', b'fine'); read('later').decode()`)).toBe('fine');
  });
});
