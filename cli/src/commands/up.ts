import { isIPv6 } from 'node:net';
import { join } from 'node:path';
import { runControl } from '@weft/control';
import { openEmbeddedCoordinator } from '@weft/coordinator';
import { admissionOf, type ExportTable, runMetadataServer } from '@weft/mds';
import { type Monitor, notReady, ready } from '@weft/monitoring';
import { NFS_PORT } from '@weft/nfs';
import type { GetStatusResponse } from '@weft/proto';
import {
  DataFolder,
  deferred,
  type Endpoint,
  formatEndpoint,
  ignore,
  isWildcard,
  type LogOptions,
  makeDirectoryDurably,
  type ServiceHost,
  SetupError,
  sleep,
  Teardown,
  whenAborted,
} from '@weft/runtime';
import { Command } from 'commander';
import ipaddr from 'ipaddr.js';
import { ChildMetrics } from '../child-metrics.ts';
import { ControlClient } from '../control-client.ts';
import { type ExportFlags, exportFlags, exportSettings } from '../export-flags.ts';
import {
  addFlags,
  addressFlags,
  advertisedAddress,
  dataFlag,
  nfsPortFlag,
  type PlacementFlags,
  placementFlags,
  placementSettings,
} from '../flags.ts';
import { hostService, logOptionsOf, named } from '../host.ts';
import { kerberosArguments } from '../kerberos-flags.ts';
import { applyLimits, dataServerLimitArgs, type LimitFlags, limitFlags } from '../limit-flags.ts';
import { announceCluster } from '../local-clusters.ts';
import { type HttpFlags, httpPortFlag, statusTokenFlag, withMonitor } from '../monitoring.ts';
import { applyNatsLogin, type NatsFlags, natsFlag, natsLoginFlags } from '../nats.ts';
import { print } from '../output.ts';
import { supervise } from '../supervisor.ts';
import { nfsTlsArguments } from '../tls-flags.ts';
import { KEY_FILE, keyOfUpFolder, UP_FORMAT } from '../up-folder.ts';

const DEFAULT_DATA_SERVERS = 3;
const READY_POLL_MS = 100;

interface Flags extends ExportFlags, HttpFlags, LimitFlags, NatsFlags, PlacementFlags {
  readonly data: string;
  readonly port: number;
  /** Undefined unless it was given. */
  readonly dataServers: number | undefined;
}

interface Surroundings {
  readonly logOptions: LogOptions;
  readonly monitor: Monitor;
  readonly http: Endpoint | undefined;
}

type Folder = DataFolder<{ readonly dataServers: number }>;

export function upCommand(): Command {
  return addFlags(
    new Command('up').description('run a whole cluster on this machine; it needs nothing but Node'),
    dataFlag('the folder for everything that the cluster stores').default('weft-data'),
    ...addressFlags(),
    nfsPortFlag(),
    httpPortFlag('up'),
    statusTokenFlag(),
    natsFlag('the NATS servers to publish events to (default: no events)'),
    ...natsLoginFlags(),
    ...placementFlags(
      DEFAULT_DATA_SERVERS,
      'how many data servers to run (a cluster keeps its number unless this is more); they take the ports after --port',
    ),
    ...exportFlags(),
    ...limitFlags('up'),
  ).action((flags: Flags, command: Command) => {
    const dataServers = command.getOptionValueSource('dataServers') === 'default' ? undefined : flags.dataServers;
    return hostService(command, (host) =>
      withMonitor('up', flags, named('up', host), (monitor, http) =>
        up({ ...flags, dataServers }, { logOptions: logOptionsOf(command), monitor, http }, host),
      ),
    );
  });
}

/** Control and the metadata server run in this process, on the embedded coordinator. Each data server is a child. */
function up(flags: Flags, { logOptions, monitor, http }: Surroundings, parent: ServiceHost): Promise<void> {
  return Teardown.around(async (teardown) => {
    let isReady = false;
    monitor.watch({
      labels: { role: 'up' },
      readiness: () => (isReady ? ready('the cluster is up') : notReady('starting')),
    });
    const advertise = advertisedAddress(flags);
    applyLimits(flags, named('mds', parent).log);
    const settings = await exportSettings(flags, named('mds', parent));
    await applyNatsLogin(flags, parent);
    const folder: Folder = await DataFolder.claim(flags.data, UP_FORMAT);
    teardown.defer(() => folder.release());
    const dataServers = await countDataServers(folder, flags);
    const keyFile = join(folder.path, KEY_FILE);
    const key = await keyOfUpFolder(folder.path, parent);
    await makeDirectoryDurably(join(folder.path, 'coordinator'));
    const coordinator = await openEmbeddedCoordinator(join(folder.path, 'coordinator'));
    teardown.defer(() => coordinator.close());

    // The services stop together, as soon as one fails or the process is told to.
    const running: Promise<unknown>[] = [];
    const failure = deferred<never>();
    teardown.defer(() => Promise.all(running));
    const host = { log: parent.log, signal: teardown.signal(parent.signal) };
    const start = (service: Promise<void>): void => void running.push(service.catch(failure.reject));
    const until = <T>(event: Promise<T>) => Promise.race([event, failure.promise, whenAborted(host.signal)]);

    const listening = deferred<Endpoint>();
    const own = { ...placementSettings(flags), dataServers, nats: flags.nats ?? [] };
    const listen = { host: flags.host, port: 0 };
    start(
      runControl(
        { coordinator, key, replaceKey: true, ...own, listen, monitor, onReady: listening.resolve },
        named('control', host),
      ),
    );
    const controlEndpoint = await until(listening.promise);
    if (!controlEndpoint) return;
    const control = formatEndpoint({ ...controlEndpoint, host: isWildcard(flags.host) ? advertise : flags.host });

    const serving = deferred<Endpoint>();
    const addresses = { host: flags.host, advertise, port: flags.port, grpcPort: 0, control: [control] };
    const data = join(folder.path, 'mds');
    start(
      runMetadataServer(
        { ...settings, ...addresses, coordinator, key, data, monitor, onServing: serving.resolve },
        named('mds', host),
      ),
    );

    for (let index = 1; index <= dataServers; index++) {
      const name = `ds-${index}`;
      const given = {
        ...{ name, data: join(folder.path, name), control, 'key-file': keyFile },
        ...{ host: flags.host, advertise, port: flags.port === 0 ? 0 : flags.port + index, 'peer-port': 0 },
        ...{ 'http-port': 'off', 'log-level': logOptions.level, 'log-format': logOptions.format },
      };
      const args = [
        'ds',
        ...Object.entries(given).map(([option, value]) => `--${option}=${value}`),
        ...kerberosArguments(flags),
        ...nfsTlsArguments(flags),
        ...dataServerLimitArgs(flags),
      ];
      const metrics = new ChildMetrics(name);
      monitor.include(() => metrics.collect());
      start(
        supervise(
          { name, args, shouldRestart: () => isReady, onStart: (child) => metrics.follow(child) },
          named('up', host),
        ),
      );
    }

    const nfs = await until(serving.promise);
    await until(untilAllServe(new ControlClient([control], key), dataServers, host.signal));
    if (!nfs || host.signal.aborted) return;
    isReady = true;
    await folder.writeIdentity({ dataServers }).catch(ignore);
    teardown.defer(await announceCluster({ data: folder.path, keyFile, control, nfs: formatEndpoint(nfs) }));
    const page = http ? `\n${whereIsPage({ ...http, host: nfs.host }, flags)}\n` : '';
    print(greeting(nfs, dataServers, folder.path, settings.exportTable.current) + page);
    await until(whenAborted(host.signal));
  });
}

/** A cluster that has served never runs fewer, because the last of them may hold data. */
async function countDataServers(folder: Folder, { dataServers: asked, port, replicas = 1 }: Flags): Promise<number> {
  const identity = await folder.readIdentity();
  const placed = identity?.dataServers || undefined;
  if (placed !== undefined && asked !== undefined && asked < placed) {
    throw new SetupError(
      `the cluster in ${folder.path} has ${placed} data servers, and cannot run with fewer; leave --data-servers out, and empty one with 'weft drain'`,
    );
  }
  const count = asked ?? placed ?? DEFAULT_DATA_SERVERS;
  if (replicas > count) throw new SetupError(`${replicas} copies need ${replicas} data servers; raise --data-servers`);
  if (port + count > 65_535)
    throw new SetupError(`${count} data servers need the ports after ${port}; give a lower --port`);
  // More servers are given data from the moment that they join.
  if (!identity || (placed !== undefined && count > placed))
    await folder.writeIdentity({ dataServers: identity ? count : 0 });
  return count;
}

/** Repairs and moves may go on for long, and do not keep clients out. */
async function untilAllServe(control: ControlClient, dataServers: number, signal: AbortSignal): Promise<void> {
  const allServe = (status: GetStatusResponse): boolean =>
    status.health !== 'unavailable' && status.dataServers.filter(({ usage }) => usage).length >= dataServers;
  while (!signal.aborted && !(await control.status().then(allServe, ignore))) await sleep(READY_POLL_MS, signal);
}

function greeting({ host, port }: Endpoint, dataServers: number, data: string, table: ExportTable): string {
  const options = port === NFS_PORT ? '' : `-o port=${port} `;
  return [
    '',
    `Weft is up, with ${dataServers} data server${dataServers === 1 ? '' : 's'} and its data in ${data}.`,
    `Mount it from ${admissionOf(table).allow.join(', ') || 'nowhere, until the exports file admits a client'}:`,
    '',
    `  sudo mount -t nfs ${options}${isIPv6(host) ? `[${host}]` : host}:/ /mnt`,
    '',
  ].join('\n');
}

function whereIsPage(http: Endpoint, { host, statusTokenFile }: Flags): string {
  const isShut = statusTokenFile === undefined && ipaddr.parse(host).range() !== 'loopback';
  return isShut
    ? 'Its status page needs --status-token-file.'
    : `Its status page is at http://${formatEndpoint(http)}/`;
}
