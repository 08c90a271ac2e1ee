import { mkdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { REPOSITORY, WEFT } from '../../support/cluster.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { NetworkCluster } from '../../support/network-cluster.ts';
import { output, TestProcess } from '../../support/process.ts';
import { temporaryFolder } from '../../support/scope.ts';
import { MiB } from '../../support/traffic.ts';

/** The commands of each section, with the machine that each is for. */
async function readRunbook() {
  const sections = (await readFile(join(REPOSITORY, 'docs/runbook.md'), 'utf8')).split('\n## ').slice(1);
  const commandsOf = (section) =>
    [...section.matchAll(/^weft ([^#\n]+?) *(?:# on (\S+))?$/gm)].map(([, words, machine]) => ({
      words: words.split(' '),
      machine,
    }));
  return new Map(sections.map((section) => [section.split('\n')[0], commandsOf(section)]));
}

// It is slow and the kernel matters little to it, so it runs only where both are asked for.
test.runIf(CHOSEN_KERNELS.length > 1).each(CHOSEN_KERNELS.slice(-1))(
  'every command of the runbook works, under Linux %s',
  { timeout: 400_000 },
  async (kernel) => {
    const runbook = await readRunbook();
    const backups = await temporaryFolder();
    const flags = { control: ['--replicas', 2, '--slots', 12, '--stripe-unit', '256K'], mds: ['--squash', 'none'] };
    const [guest, cluster] = await Promise.all([
      Guest.boot(kernel),
      NetworkCluster.start({ counts: { mds: 2, ds: 3 }, flags }),
    ]);
    await cluster.prepare('ds');
    const [etcd, control] = [cluster.named('etcd-1'), cluster.named('control-1')];
    const running = new Map(cluster.servers.slice(0, -1).map(({ name, process }) => [name, process]));
    const stop = (...names) => Promise.all(names.map((name) => running.get(name).kill()));
    const wipe = (name) => rm(cluster.named(name).data, { recursive: true });
    const isWhole = ({ health, metadataCopies }) => health === 'ok' && metadataCopies === 2;

    async function follow(title) {
      let printed = '';
      for (const { words, machine = 'control-1' } of runbook.get(title)) {
        const server = cluster.named(machine);
        const env = {
          ...{ WEFT_HOST: server.host, WEFT_CONTROL: control.host, WEFT_ETCD: etcd.host },
          ...{ WEFT_KEY_FILE: cluster.keyFile, WEFT_SQUASH: 'none' },
        };
        const local = words.map((word) => word.replace('/srv/backup', backups).replace(/^\/srv\/m?ds$/, server.data));
        const command = server.machine.command([...WEFT, ...local]);
        if (words[0] === 'fsck') await cluster.until(isWhole);
        if (['control', 'mds', 'ds'].includes(words[0]))
          running.set(machine, TestProcess.serve(machine, command, { env }));
        else printed += await output(command, { env });
      }
      runbook.delete(title);
      return printed;
    }
    async function loseEtcd() {
      await stop('control-1', 'mds-1', 'mds-2', 'etcd-1');
      await wipe('etcd-1');
      running.set('etcd-1', etcd.spawn());
    }

    const app = await (await guest.mount(cluster.named('mds-1'))).process();
    await app.py(`write('old', noise(${4 * MiB})); fd = os.open('old', os.O_RDONLY)`);
    const expectIntact = async () =>
      expect(await app.py(`forget('old'); os.pread(fd, ${5 * MiB}, 0) == noise(${4 * MiB})`)).toBe(true);

    await follow('Grow');
    await cluster.until((status) => isWhole(status) && status.dataServers[3]?.slots === 3);
    expect(await follow('Shrink')).toContain('ds-1 holds no data');
    await expectIntact();

    await stop('ds-2');
    await wipe('ds-2');
    await mkdir(join(cluster.named('ds-2').data, 'lost+found'), { recursive: true });
    await follow('Replace a disk');
    await cluster.until((status) => isWhole(status) && status.dataServers[1].pid === running.get('ds-2').pid);
    await expectIntact();
    expect(await follow('Check the data')).toContain('Checked 1 file and read 8.0 MiB: no problems.');

    await follow('Back up the metadata');
    await app.py(`write('new', noise(${MiB}, 1))`);
    const inode = await app.py(`os.stat('new').st_ino`);
    // The folder that is restored from must have caught up, as that of a server which outlives etcd does.
    await cluster.weft('backup', join(backups, 'checkpoint'));
    if ((await cluster.activeMds()).name !== 'mds-1') {
      await running.get('mds-2').stop();
      await cluster.until(({ mds }) =>
        mds.some(({ host, role }) => host === cluster.named('mds-1').host && role === 'active'),
      );
    }
    await loseEtcd();
    expect(await follow('Lose etcd')).toContain('The data servers hold nothing newer.');
    await expectIntact();
    expect(await app.py(`forget('new'); read('new') == noise(${MiB}, 1)`)).toBe(true);
    await app.py(`write('later', noise(${MiB}, 2))`);

    await loseEtcd();
    await Promise.all([wipe('mds-1'), wipe('mds-2')]);
    expect(await follow('Restore from a backup')).toContain(`new      /lost+found/${inode} (1.0 MiB)`);
    const fresh = await (await guest.mountAsSecondClient(cluster.named('mds-2'))).process();
    expect(
      await fresh.py(`[read('old') == noise(${4 * MiB}), read('lost+found/${inode}') == noise(${MiB}, 1)]`),
    ).toEqual([true, true]);
    expect(await fresh.py(`len(os.listdir('lost+found'))`)).toBe(2);
    expect([...runbook.keys()]).toEqual([]);
  },
);
