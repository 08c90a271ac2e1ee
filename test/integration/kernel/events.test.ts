/** A pipeline follows what Linux does, through every failure that the feed has to outlast. */
import { rm } from 'node:fs/promises';
import { beforeAll, describe, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { EventReader, summary } from '../../support/events.ts';
import { eventually } from '../../support/eventually.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { get, metric } from '../../support/http.ts';
import { TestNats } from '../../support/nats.ts';
import { startReplicated } from '../../support/standbys.ts';
import { expectStriped, MiB } from '../../support/traffic.ts';
import { range } from '../../unit/fixtures.ts';

describe.each(CHOSEN_KERNELS)('Linux %s', (kernel) => {
  let nats;
  let cluster;
  let first;
  let standby;
  let mount;
  let app;
  let reader;
  beforeAll(async () => {
    const guest = await Guest.boot(kernel);
    nats = await TestNats.start();
    const flags = ['--journal-limit', 1];
    const started = await startReplicated({ host: await bridgeAddress(), flags, controlFlags: ['--nats', nats.url] });
    ({ cluster, first } = started);
    standby = await started.addStandby(await bridgeAddress());
    mount = await guest.mount(standby);
    app = await mount.process();
    await eventually(() => cluster.logs('mds').includes('publishing events'));
    reader = await EventReader.start(nats, '/in');
  });

  test('each change at or below a path, in order', async () => {
    await app.py(`os.mkdir('in'); write('inn', b'x')`);
    await expectStriped(cluster, 'writtenBytes', 8 * MiB, () => app.py(`write('in/part', noise(${8 * MiB}))`));
    await app.py(`os.rename(b'in/part', b'in/caf\\xe9'); os.chmod(b'in/caf\\xe9', 0o600); write('in/log', b'')`);
    const calls = await mount.callsDuring(() =>
      app.py(`
        tail = os.open('in/log', os.O_RDONLY)
        fd = os.open('in/log', os.O_WRONLY); os.write(fd, b'x'); os.close(fd)`),
    );
    expect(calls).toMatchObject({ OPEN_DOWNGRADE: 1, CLOSE: 0 });
    await app.py(`os.close(tail); os.unlink('in/log'); os.rename('in', 'done'); os.mkdir('in')`);

    const [, , closed, renamed] = await reader.upTo('renamed /in /done');
    await reader.expectNext('created /in');
    expect(reader.all.map(summary)).toEqual([
      'created /in',
      'created /in/part',
      'closed-after-write /in/part',
      'renamed /in/part /in/caf\ufffd',
      'attributes-changed /in/caf\ufffd',
      'created /in/log',
      'closed-after-write /in/log',
      'closed-after-write /in/log',
      'removed /in/log',
      'renamed /in /done',
      'created /in',
    ]);
    expect(closed.size).toBe(8 * MiB);
    expect(renamed.fileId).toBe(await app.py(`os.stat(b'done/caf\\xe9').st_ino`));
    expect(Buffer.from(renamed.pathBase64, 'base64').toString('latin1')).toBe('/in/caf\xe9');
  });

  test('an outage of NATS stops no client and loses no event', async () => {
    await nats.kill();
    await app.py(`write('in/unseen', b'x'); os.rename('in/unseen', 'in/seen')`);
    await nats.resume();
    await reader.expectNext('created /in/unseen', 'closed-after-write /in/unseen', 'renamed /in/unseen /in/seen');
  });

  test('a backlog that overflows loses its oldest events, and says so', async () => {
    // With paths of nearly 4 KiB, these are a third more than the journal may keep.
    const modes = range(0, 300);
    const deep = await app.py(`deep = 'in' + ('/' + 'd' * 250) * 15; os.makedirs(deep); write(deep + '/f', b''); deep`);
    await reader.upTo(`closed-after-write /${deep}/f`);
    await nats.kill();
    await app.py(`fd = os.open(deep + '/f', os.O_RDONLY)\nfor mode in range(${modes.length}): os.fchmod(fd, mode)`);
    const metrics = async () => (await get(`http://${first.host}:7481/metrics`)).body;
    await eventually(async () => {
      const now = await metrics();
      expect(metric(now, 'weft_feed_connected')).toBe(0);
      expect(metric(now, 'weft_journal_entries')).toBeLessThan(metric(now, 'weft_feed_backlog_entries') - 10);
    });
    await app.py(`os.close(fd); os.mkdir('in/end')`);
    await nats.resume();

    const events = await reader.upTo('created /in/end');
    const kept = events.slice(events.findLastIndex(({ type }) => type === 'gap') + 1, -1).map(({ mode }) => mode);
    expect(summary(events[0])).toBe('gap overflow');
    expect(kept.length).toBeGreaterThan(100);
    expect(kept).toEqual(modes.slice(-kept.length));
    await eventually(async () => expect(metric(await metrics(), 'weft_feed_gaps_total')).toBeGreaterThan(0));
  });

  test('the standby publishes what a dead server never could, and the close of a file that was open', async () => {
    await nats.kill();
    await app.py(`fd = os.open('in/open', os.O_CREAT | os.O_WRONLY); os.write(fd, b'12345'); os.fsync(fd)`);
    await app.py(`os.mkdir('in/before')`);
    await first.process.kill();
    await rm(first.data, { recursive: true });
    await nats.resume();
    await standby.becomes('active');
    await app.py(`os.mkdir('in/after'); os.write(fd, b'678'); os.close(fd)`);
    const events = await reader.expectNext(
      ...['created /in/open', 'created /in/before', 'created /in/after', 'closed-after-write /in/open'],
    );
    expect(events.at(-1).size).toBe(8);
  });
});
