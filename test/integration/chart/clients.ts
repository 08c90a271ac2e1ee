import { Guest } from '../../support/guest.ts';

const ROUTER = '192.0.2.1';

/**
 * Boots two NFS clients in one machine. They are routed to `network` and to nothing else, so a client that is given a
 * pod's own address gets nowhere. Each is a function that mounts.
 */
export async function bootClients(network) {
  const guest = await Guest.boot('6.12');
  await guest.sh(`
    ip route add ${network} via ${ROUTER}
    ip netns add other
    ip link add eth1 netns other link eth0 type macvlan
    ip -n other addr add 192.0.2.201/24 dev eth1
    ip -n other link set eth1 up
    ip -n other route add ${network} via ${ROUTER}`);
  const client =
    (prefix) =>
    (source, options = []) =>
      guest.mountWith(`${prefix} mount -t nfs ${options.length > 0 ? `-o ${options}` : ''} '${source}'`);
  const asOther = `nsenter --net=/run/netns/other unshare --uts sh -c 'hostname other; exec "$@"' -`;
  return { guest, first: client(''), second: client(asOther) };
}

/** Appends to a file, a synced megabyte at a time, while `work` runs. Resolves to a check of it through another mount. */
export async function writingDuring(mount, name, work) {
  const [writer, stopper] = [await mount.process(), await mount.process()];
  await writer.py(`file = open('${name}', 'wb', 0)`);
  const writing = writer.py(`
    blocks = 0
    while blocks == 0 or not os.path.exists('/tmp/${name}.stop'):
        file.write(noise(MiB, blocks)); os.fsync(file.fileno()); blocks += 1
        time.sleep(1)
    file.close()
    blocks`);
  const [blocks] = await Promise.all([writing, work().finally(() => stopper.sh(`touch /tmp/${name}.stop`))]);
  return `read('${name}') == b''.join(noise(MiB, n) for n in range(${blocks}))`;
}
