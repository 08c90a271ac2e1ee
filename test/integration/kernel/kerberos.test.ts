import { randomUUID } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import { bridgeAddress } from '../../support/addresses.ts';
import { startUp } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { ExportsFile } from '../../support/exports-file.ts';
import { CHOSEN_KERNELS, Guest } from '../../support/guest.ts';
import { ALICE, BOB } from '../../support/guest-process.ts';
import { counted } from '../../support/http.ts';
import { Kdc, REALM, SERVICE } from '../../support/kdc.ts';
import { expectStriped } from '../../support/traffic.ts';
import { mount as mountOurs } from '../protocol/clients.ts';

const BYTES = 256 * 1024;
const RULE = { clients: '192.0.2.0/24', access: 'read-write' };
const ONLY_KRB5P = [{ ...RULE, security: 'krb5p' }];
/** Has no ticket. */
const MALLORY = { uid: 1003, gid: 2003 };

/** The guest has a keytab and tickets, and knows alice and bob. It calls them by other numbers than the server does. */
const LOCAL_ALICE = { uid: 7001, gid: 8001 };
const prepareGuest = (kdc: Kdc, hosts: string[]) => `
  cp ${kdc.config} /etc/krb5.conf; cp ${kdc.keytabOf('nfs/client-100')} /etc/krb5.keytab
  printf '%s\\n' '192.0.2.100 client-100' ${hosts.map((line) => `'${line}'`).join(' ')} > /etc/hosts
  printf '%s\\n' root:x:0:0::/: alice:x:7001:8001::/: bob:x:${BOB.uid}:${BOB.gid}::/: nobody:x:65534:65534::/: > /etc/passwd
  printf '%s\\n' root:x:0: alice:x:8001: bob:x:${BOB.gid}: staff:x:9000: nogroup:x:65534: > /etc/group
  printf '[General]\\nDomain = weft.test\\n' > /etc/idmapd.conf
  ticket() { kinit -k -t "$3" -c /tmp/krb5cc_$2 $1; chown $2 /tmp/krb5cc_$2; }
  ticket alice ${LOCAL_ALICE.uid} ${kdc.keytabOf('alice')}; ticket bob ${BOB.uid} ${kdc.keytabOf('bob')}
  modprobe -a rpcsec_gss_krb5 nfsv3 cts
  mkdir -p /run/rpc_pipefs; mount -t rpc_pipefs sunrpc /run/rpc_pipefs
  rpc.gssd -p /run/rpc_pipefs < /dev/null &> /dev/null`;

describe.each(CHOSEN_KERNELS)('Linux %s', (kernel) => {
  let guest;
  let kdc;
  let cluster;
  let plain;
  let exported;
  const mounts = {};
  const operations = (operation) => counted(cluster, 'weft_nfs_operations_total', { operation });
  const recalls = () => counted(cluster, 'weft_delegation_recalls_total', { outcome: 'returned' });
  const ours = (principal) => mountOurs(cluster, { kerberos: kdc.as(principal, 'krb5i'), reservedPort: true });

  beforeAll(async () => {
    const booting = Guest.boot(kernel);
    kdc = await Kdc.start({ host: await bridgeAddress() });
    for (const principal of ['nfs/client-100', 'nfs/plain.weft.test']) await kdc.add(principal);
    await kdc.add('nfs/data.weft.test', { keytab: kdc.keytab });
    exported = await ExportsFile.create({ '/': [RULE], '/secret': ONLY_KRB5P });
    const placement = ['--stripe-unit', '64K', '--slots', 2];
    const flags = [...kdc.flags, ...exported.flags, ...placement, '--nfs3', '--lease', 10, '--log-level', 'debug'];
    cluster = await startUp({ host: await bridgeAddress(), dataServers: 2, flags });
    plain = await startUp({ host: await bridgeAddress(), dataServers: 1 });
    guest = await booting;
    await guest.sh(
      prepareGuest(kdc, [`${cluster.host} data.weft.test server.weft.test`, `${plain.host} plain.weft.test`]),
    );
  });

  async function mounted(options) {
    mounts[options] ??= await guest.mount({ export: 'server.weft.test:/' }, options);
    return mounts[options];
  }

  /** Alice writes a private file and reads it back from the servers. */
  async function expectPrivateFile(options, through = (_counter, work) => work()) {
    const mount = await mounted(options);
    expect((await mount.stats()).options).toContain(/sec=\w+/.exec(options)[0]);
    const name = randomUUID();
    const alice = await mount.process(LOCAL_ALICE);
    await alice.py(`os.umask(0o077); name = '${name}'; data = noise(${BYTES})`);
    await through('writtenBytes', () => alice.py('write(name, data)'));
    await alice.py('forget(name)');
    await through('readBytes', async () => expect(await alice.py('read(name) == data')).toBe(true));
    for (const other of [BOB, undefined])
      expect(await (await mount.process(other)).errno(`read('${name}')`)).toBe('EACCES');
    return name;
  }

  const striped = (counter, work) => expectStriped(cluster, counter, BYTES, work);

  test.each(['sec=krb5,nconnect=2', 'sec=krb5i,vers=4.1', 'sec=krb5p'])(
    'with %s the data servers do the I/O, and a file is its owner’s alone',
    async (options) => {
      await expectPrivateFile(options, striped);
    },
  );

  test('Linux names the mds as it was mounted, and a data server by its address in reverse', () => {
    const made = cluster
      .logs()
      .split('\n')
      .filter((line) => line.includes('made a Kerberos context'));
    const pairs = new Set(
      made.map((line) => JSON.parse(line)).map(({ service, acceptor }) => `${service} ${acceptor}`),
    );
    expect([...pairs].filter((pair) => pair.startsWith('ds')).sort()).toEqual([
      `ds-1 nfs/data.weft.test@${REALM}`,
      `ds-2 nfs/data.weft.test@${REALM}`,
    ]);
    expect([...pairs].filter((pair) => !pair.startsWith('ds'))).toEqual([`mds ${SERVICE}`]);
  });

  test.each([
    ['sec=krb5p,vers=4.0', 'SETCLIENTID_CONFIRM'],
    ['sec=krb5i,vers=3,nolock', 'V3_READ'],
  ])('with %s too', async (options, operation) => {
    await expectPrivateFile(options);
    expect(await operations(operation)).toBeGreaterThan(0);
  });

  test('a user without a ticket gets nothing', async () => {
    const { path } = await mounted('sec=krb5p');
    expect(await (await guest.process(MALLORY)).errno(`write('${path}/mine', b'')`)).toMatch(/EACCES|EKEYEXPIRED/);
  });

  test('owners travel as names, so the two ends may number them differently', async () => {
    const alice = await (await mounted('sec=krb5p')).process(LOCAL_ALICE);
    expect(await alice.sh('touch named; chgrp staff named; stat -c "%u %g" named')).toBe('7001 9000');
    const bySys = await mountOurs(cluster, { reservedPort: true });
    const file = await bySys.openFile('named', { access: 'read' });
    expect(await bySys.attributes(file.filehandle, 'owner', 'group')).toEqual({ owner: `${ALICE.uid}`, group: '3000' });
  });

  test.each(['sec=krb5p', 'sec=krb5p,vers=4.0'])('with %s a delegation is recalled', async (options) => {
    const name = randomUUID();
    const alice = await (await mounted(options)).process(LOCAL_ALICE);
    await alice.py(`fd = os.open('${name}', os.O_CREAT | os.O_RDWR); os.write(fd, b'only in the cache')`);
    const before = await recalls();
    const client = await ours('alice');
    const file = await eventually(() => client.openFile(name, { access: 'read' }));
    expect(await recalls()).toBe(before + 1);
    await file.close();
  });

  test('a layout is recalled', async () => {
    const alice = await (await mounted('sec=krb5p')).process(LOCAL_ALICE);
    await alice.py(`fd = os.open('recalled', os.O_CREAT | os.O_RDWR); os.write(fd, noise(${BYTES})); os.fsync(fd)`);
    const { layouts } = await cluster.json('recall', '/recalled');
    expect(layouts).toMatchObject([{ answer: 'NOMATCHING_LAYOUT', outcome: 'forgotten' }]);
  });

  test('the client ID is protected, and its name cannot be taken', async () => {
    const { clients } = await cluster.json('clients');
    const linux = clients.find(({ version }) => version === '4.2');
    await expect(mountOurs(cluster, { owner: linux.name, reservedPort: true })).rejects.toThrow('CLID_INUSE');
    expect(await operations('BIND_CONN_TO_SESSION')).toBeGreaterThan(0);
  });

  test('a host with a keytab mounts a server that has no Kerberos', async () => {
    const mount = await guest.mount({ export: 'plain.weft.test:/' }, 'sec=sys');
    expect(await (await mount.process(MALLORY)).sh('touch by-sys; stat -c %u by-sys')).toBe(`${MALLORY.uid}`);
  });

  test('a mount by AUTH_SYS crosses into an export that needs Kerberos', async () => {
    const mount = await mounted('vers=4.2');
    expect((await mount.stats()).options).toContain('sec=sys');
    const alice = await mount.process(LOCAL_ALICE);
    expect(await alice.sh('echo hello > secret/crossed; cat secret/crossed')).toBe('hello');
    expect((await mount.below('secret').stats()).options).toContain('sec=krb5p');
    expect(await (await mount.process(MALLORY)).errno(`read('secret/crossed')`)).toMatch(/EACCES|EKEYEXPIRED/);
  });

  test('with krb5p alone Linux finds the flavour, recovers from a restart, and gives state back', async () => {
    await guest.sh('umount -alt nfs,nfs4');
    const linux = async () => (await cluster.json('clients')).clients.find(({ version }) => version === '4.2');
    await eventually(async () => !(await linux()));
    await exported.change(cluster, { '/': ONLY_KRB5P });
    const mount = await guest.mount({ export: 'server.weft.test:/' });
    expect((await mount.stats()).options).toContain('sec=krb5p');

    const alice = await mount.process(LOCAL_ALICE);
    await alice.py(`fd = os.open('kept', os.O_CREAT | os.O_RDWR); fcntl.lockf(fd, fcntl.LOCK_EX)`);
    await alice.py(`os.write(fd, b'before '); os.fsync(fd)`);
    await cluster.restart();
    const { SEQUENCE: renewals } = (await mount.stats()).calls;
    await alice.py(`os.write(fd, b'after'); os.fsync(fd); os.close(fd); forget('kept')`);
    expect(await alice.py(`read('kept').decode()`)).toBe('before after');
    await alice.py(`os.unlink('kept')`);
    await eventually(async () =>
      expect(await linux()).toMatchObject({ state: 'active', opens: 0, locks: 0, delegations: 0 }),
    );
    await eventually(async () => (await mount.stats()).calls.SEQUENCE > renewals, { timeoutMs: 30_000 });
  });
});
