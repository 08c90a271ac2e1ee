import { existsSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { type InventorySource, PeerClient } from '@weft/cluster';
import { openEmbeddedCoordinator } from '@weft/coordinator';
import { Inventory } from '@weft/ds';
import { type Reach, type Restored, type RestoreOptions, restore } from '@weft/mds';
import { counted, DataFolder, defined, formatBytes, type ServiceHost, SetupError, Teardown } from '@weft/runtime';
import { bufferOfBytes } from '@weft/xdr';
import { Command } from 'commander';
import { type EtcdFlags, etcdFlags, withEtcd } from '../etcd.ts';
import { addFlags, dataFlag, flag, jsonFlag, keyFileFlag } from '../flags.ts';
import { hostService } from '../host.ts';
import { print, printJson } from '../output.ts';
import { type NamedFile, namedFile, nameOf } from '../paths.ts';
import { type ClusterTlsFlags, clusterKeyOf, clusterTlsFlags } from '../tls-flags.ts';
import { keyOfUpFolder, UP_FORMAT } from '../up-folder.ts';
import * as values from '../values.ts';

interface Flags extends ClusterTlsFlags, Omit<EtcdFlags, 'etcd'> {
  readonly etcd?: string[];
  readonly keyFile?: string;
  readonly data: string;
  readonly ds?: string[];
  readonly without?: string[];
  readonly dryRun?: boolean;
  readonly json?: boolean;
}

/** What differs between a cluster on etcd and one under `weft up`. */
type Setting = Pick<RestoreOptions, 'coordinator' | 'key' | 'data' | 'reach' | 'inUse'>;

interface Difference extends NamedFile {
  readonly kind: string;
  readonly sizeBefore: number;
  readonly size: number;
}

export function restoreCommand(): Command {
  return addFlags(
    new Command('restore')
      .description("bring a cluster back on an empty etcd, from a backup or from a metadata server's folder")
      .argument('[file]', 'the backup (default: the metadata in --data)', values.path),
    dataFlag(
      "the folder of the metadata server to start first or, without --etcd, of a 'weft up'",
    ).makeOptionMandatory(),
    ...etcdFlags().map((option) => option.makeOptionMandatory(false)),
    keyFileFlag(),
    ...clusterTlsFlags(),
    flag('--ds <host,...>', 'the peer addresses of data servers that have moved or are new', values.peerAddresses),
    flag('--without <name,...>', 'data servers that are gone for good', values.serverNames),
    flag('--dry-run', 'say what would be found, and change nothing'),
    jsonFlag(),
  ).action((backup: string | undefined, flags: Flags, command: Command) =>
    hostService(command, (host) => {
      const { etcd } = flags;
      const run = (setting: Setting): Promise<void> => restoreAndReport(setting, backup, flags, host);
      return etcd ? onEtcd({ ...flags, etcd }, host, run) : underUp(flags.data, host, run);
    }),
  );
}

async function onEtcd(
  flags: Flags & EtcdFlags,
  host: ServiceHost,
  run: (setting: Setting) => Promise<void>,
): Promise<void> {
  if (!flags.keyFile) throw new SetupError("--etcd needs the cluster's key; add --key-file");
  const key = await clusterKeyOf(flags.keyFile, flags, host);
  const reach: Reach = {
    places: flags.ds ?? [],
    placeOf: ({ peerAddress }) => peerAddress,
    async open(address): Promise<InventorySource> {
      const peer = await PeerClient.connect(address, key);
      return { identify: () => peer.call('IDENTIFY', undefined), list: (args) => peer.call('INVENTORY', args) };
    },
  };
  const inUse = 'etcd holds a cluster that has run; give --etcd an empty one, or use another --etcd-prefix';
  await withEtcd(flags, host, (coordinator) => run({ coordinator, key, data: flags.data, reach, inUse }));
}

/** Its data servers are not running, so their folders are read directly. */
function underUp(data: string, { log }: ServiceHost, run: (setting: Setting) => Promise<void>): Promise<void> {
  return Teardown.around(async (teardown) => {
    const names = (await readdir(data).catch(() => [])).filter((name) => /^ds-\d+$/.test(name));
    if (names.length === 0)
      throw new SetupError(`${data} is not the folder of a 'weft up'; check --data, or add --etcd`);
    const folder = await DataFolder.claim(data, UP_FORMAT);
    teardown.defer(() => folder.release());
    await folder.readIdentity();
    const coordinator = await openEmbeddedCoordinator(join(folder.path, 'coordinator'));
    teardown.defer(() => coordinator.close());
    const reach: Reach = {
      places: names.map((name) => join(folder.path, name)),
      placeOf: ({ name }) => join(folder.path, name),
      open: async (path) => defined(existsSync(path) ? await Inventory.ofFolder(path, log) : undefined, 'its folder'),
    };
    const inUse = `${join(folder.path, 'coordinator')} holds a cluster that has run; move that folder away first`;
    await run({ coordinator, key: await keyOfUpFolder(folder.path), data: join(folder.path, 'mds'), reach, inUse });
  });
}

async function restoreAndReport(
  setting: Setting,
  backup: string | undefined,
  flags: Flags,
  { log }: ServiceHost,
): Promise<void> {
  const { dryRun = false, without = [], json } = flags;
  const differences: Difference[] = [];
  const onDifference: RestoreOptions['onDifference'] = ({ path = '', file, kind, sizeBefore, size }) => {
    const difference = {
      ...namedFile(bufferOfBytes(path), file),
      kind,
      sizeBefore: Number(sizeBefore),
      size: Number(size),
    };
    differences.push(difference);
    if (!json) print(describe(difference));
  };
  const restored = await restore({ ...setting, backup, without, isDryRun: dryRun, onDifference }, log);
  const { takenAtMs, ...rest } = restored;
  if (json) printJson({ ...rest, takenAt: new Date(takenAtMs), dryRun, differences });
  else print(summary(restored, differences.length, dryRun));
}

function describe(difference: Difference): string {
  const { kind, size, sizeBefore } = difference;
  const before = kind === 'new' || size === sizeBefore ? '' : `, was ${formatBytes(sizeBefore)}`;
  return `${kind.padEnd(8)} ${nameOf(difference)} (${formatBytes(size)}${before})`;
}

function summary(
  { clusterId, takenAtMs, files, unavailableSlots }: Restored,
  differences: number,
  isDryRun: boolean,
): string {
  return [
    `${isDryRun ? 'Would restore' : 'Restored'} cluster ${clusterId} as of ${new Date(takenAtMs).toISOString()}, with ${counted(files, 'file')}.`,
    differences === 0
      ? 'The data servers hold nothing newer.'
      : `The data servers differ from that in ${counted(differences, 'file')}, and all that they hold is kept.`,
    ...(unavailableSlots > 0
      ? [`I/O on ${counted(unavailableSlots, 'slot')} waits, because no server that answered has a current copy.`]
      : []),
    ...(isDryRun ? [] : ["Start the cluster, and then run 'weft fsck'."]),
  ].join('\n');
}
