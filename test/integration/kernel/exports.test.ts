import { beforeAll, describe, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { startUp } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { ExportsFile } from '../../support/exports-file.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { ALICE } from '../../support/guest-process.ts';
import { expectParallelIo, expectStriped, MiB } from '../../support/traffic.ts';

const [FIRST, SECOND] = ['192.0.2.100', '192.0.2.200'];
const rw = (clients, given = {}) => ({ clients, access: 'read-write', ...given });
const EXPORTS = {
  '/teams/red': [rw(FIRST)],
  '/teams/blue': [rw('192.0.2.101')],
  '/scratch': [rw(FIRST, { squash: 'all', anonymousUid: 7, anonymousGid: 8 })],
  '/public': [{ clients: FIRST }],
  '/drop': [rw(FIRST, { security: 'none', anonymousUid: 9 })],
};

describe.each(CHOSEN_KERNELS)('Linux %s', (kernel) => {
  let guest;
  let file;
  let cluster;
  const below = (path) => ({ export: `${cluster.host}:${path}` });
  beforeAll(async () => {
    guest = await Guest.boot(kernel);
    file = await ExportsFile.create(EXPORTS);
    cluster = await startUp({ host: await bridgeAddress(), flags: [...file.flags, '--nfs3', '--stripe-unit', '256K'] });
  });

  test.each(['4.0', '4.2'])('with vers=%s the root shows the exports, each on its own terms', async (version) => {
    const alice = await (await guest.mount(cluster, `vers=${version}`)).process(ALICE);
    expect(await alice.sh(`ls . teams | xargs; stat -c '%a %u' .`)).toBe(
      '.: drop public scratch teams teams: red\n555 0',
    );
    const attempts = [
      `write('new', b'')`,
      `write('public/new', b'')`,
      `os.mkdir('public/new')`,
      `os.stat('teams/blue')`,
    ];
    expect(await Promise.all(attempts.map((each) => alice.errno(each)))).toEqual(['EROFS', 'EROFS', 'EROFS', 'ENOENT']);

    await alice.sh(`echo text > teams/red/${version}`);
    for (const call of ['rename', 'link'])
      expect(await alice.errno(`os.${call}('teams/red/${version}', 'scratch/${version}')`)).toBe('EXDEV');
    // The kernel asks which flavour the last export wants, and changes to it.
    await alice.sh(`cp teams/red/${version} scratch/; echo text > drop/${version}`);
    expect(await alice.sh(`stat -c %u:%g teams/red/${version} scratch/${version} drop/${version} | xargs`)).toBe(
      `${ALICE.uid}:${ALICE.gid} 7:8 9:65534`,
    );
  });

  test('a subtree is mounted with layouts, or with NFSv3, and only by its clients', async () => {
    await expectParallelIo(cluster, await guest.mount(below('/teams/red')), 3 * MiB);
    await expect(guest.mount(below('/teams/blue'))).rejects.toThrow('No such file');
    await expect(guest.mountAsSecondClient(below('/teams/red'), 'vers=4.2')).rejects.toThrow(/denied|not permitted/);
    expect(cluster.logs()).toMatch(new RegExp(`"client":"${SECOND}:.*outside the allowed networks`));

    const shown = await guest.sh(`showmount -e --no-headers ${cluster.host} | cut -d' ' -f1 | sort | xargs`);
    expect(shown).toBe('/drop /public /scratch /teams/red');
    const alice = await (await guest.mount(below('/teams/red'), 'vers=3,nolock')).process(ALICE);
    expect(await alice.sh('cat 4.2')).toBe('text');
    await expect(guest.mount(below('/teams/blue'), 'vers=3,nolock')).rejects.toThrow('access denied');
  });

  test('a writer that holds a layout is stopped when its export becomes read-only, and no other is', async () => {
    const [writer, other] = [await guest.mount(below('/teams/red')), await guest.mount(below('/scratch'))];
    const apps = [await writer.process(ALICE), await other.process(ALICE)];
    const write = `os.pwrite(fd, noise(${3 * MiB}), 0); os.fsync(fd)`;
    for (const app of apps) {
      await app.py(`fd = os.open('open', os.O_CREAT | os.O_RDWR)`);
      await expectStriped(cluster, 'writtenBytes', 3 * MiB, () => app.py(write));
    }
    await file.change(cluster, { ...EXPORTS, '/teams/red': [{ clients: FIRST }], '/teams/blue': [rw(FIRST)] });
    await eventually(async () => expect(await apps[0].errno(write)).toBe('EROFS'));
    await expectStriped(cluster, 'writtenBytes', 3 * MiB, () => apps[1].py(write));
    expect(await (await (await guest.mount(below('/teams/blue'))).process(ALICE)).sh('touch new; ls')).toBe('new');
  });
});
