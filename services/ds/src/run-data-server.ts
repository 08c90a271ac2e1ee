import { Door, MapNote, stayJoined } from '@weft/cluster';
import { type Monitor, notReady, reportDisk } from '@weft/monitoring';
import type { ClusterKey, JoinResponse } from '@weft/proto';
import { type GssAcceptor, RpcListener } from '@weft/rpc';
import {
  deferred,
  defined,
  formatEndpoint,
  ignore,
  type ServiceHost,
  Teardown,
  type TlsEnd,
  whenAborted,
} from '@weft/runtime';
import { AdvertisedAddress } from './advertised-address.ts';
import { Inventory } from './check/inventory.ts';
import { IntentLog } from './copies/intent-log.ts';
import { DataService } from './data-service.ts';
import { Identity } from './identity.ts';
import { PeerProgram } from './peer-program.ts';
import { ComponentStore } from './store/component-store.ts';
import { canShareBlocks } from './store/sharing-probe.ts';

const MEASURE_SPACE_MS = 250;

export interface DataServerOptions {
  readonly control: readonly string[];
  readonly key: ClusterKey;
  /** Undefined turns Kerberos off. */
  readonly kerberos: GssAcceptor | undefined;
  /** Undefined offers clients no TLS. */
  readonly nfsTls: TlsEnd | undefined;
  readonly monitor: Monitor;
  readonly data: string;
  readonly name: string | undefined;
  readonly zone: string;
  readonly host: string;
  /** The address that clients are given, or a name for it. */
  readonly advertise: string;
  /** The address that Weft's other servers are given, where that is another. */
  readonly advertiseToPeers?: string;
  readonly port: number;
  readonly peerPort: number;
}

export function runDataServer(options: DataServerOptions, parent: ServiceHost): Promise<void> {
  return Teardown.around(async (teardown) => {
    const { log } = parent;
    const { control, key, kerberos } = options;
    const identity = await Identity.load(options.data, options.name, options.port);
    teardown.defer(() => identity.folder.release());
    // Nobody is admitted until the metadata server has sent its rules.
    const door = new Door(log);
    const nfs = await RpcListener.bind({ host: options.host, port: options.port }, '--port', log, {
      tls: options.nfsTls,
      isWelcome: (address) => !door.isSet || door.allows(address),
    });
    teardown.defer(() => nfs.close());
    const peer = await RpcListener.bind({ host: options.host, port: options.peerPort }, '--peer-port', log, {
      tls: key.tls,
      isForPeers: true,
    });
    teardown.defer(() => peer.close());

    const failure = deferred<never>();
    const store = new ComponentStore(identity.folder.path, failure.reject);
    teardown.defer(() => store.close());
    for (const slot of identity.current.slots) await store.folders.requireFolder(slot);
    store.sharesBlocks = await canShareBlocks(identity.folder.path);
    await store.syncEverything();
    const intents = await IntentLog.open(identity.folder.path);
    const note = await MapNote.open(identity.folder.path, log);
    await store.space.measure();
    teardown.every(MEASURE_SPACE_MS, () => store.measureSpace().catch(ignore));

    const host = { log, signal: teardown.signal(parent.signal) };
    const { name, storeId } = identity.current;
    let awaited = `the address of ${options.advertise}`;
    let service: DataService | undefined;
    options.monitor.watch({
      labels: { role: 'ds', server: name },
      readiness: () => service?.readiness() ?? notReady(`waiting for ${awaited}`),
      report(scrape) {
        reportDisk(scrape, store.space);
        service?.report(scrape);
      },
    });

    const isServing = (): boolean => service?.link.leased !== undefined;
    const peerProgram = new PeerProgram(key, () => new Inventory(identity.current, note, store, isServing), log);
    peer.serve([peerProgram]);

    const advertised = new AdvertisedAddress(options);
    const address = await advertised.find(host);
    if (!address) return;
    advertised.guard(address, host.signal).catch(failure.reject);
    const nfsAddress = formatEndpoint({ host: address, port: nfs.port });
    const peerAddress = formatEndpoint({ host: options.advertiseToPeers ?? address, port: peer.port });
    awaited = 'control';

    async function serve(started: DataService): Promise<void> {
      peerProgram.served = started.peer;
      started.run().catch(failure.reject);
      if (!(await started.link.waitForLease())) return;
      nfs.serve([started.nfs]);
      log.info({ server: name, address: nfsAddress }, 'serving');
    }

    async function onResponse(response: JoinResponse): Promise<void> {
      if (!service) {
        const cluster = defined(response.cluster ?? undefined, 'the cluster');
        if (identity.current.clusterId === '') await identity.update({ clusterId: cluster.id });
        service = new DataService(cluster, key, { door, kerberos }, { identity, store, intents, note }, host);
        void serve(service);
      }
      service.scout.hear(response);
    }

    const dataServer = {
      name,
      storeId,
      nfsAddress,
      peerAddress,
      zone: options.zone,
      capacityBytes: store.space.totalBytes,
    };
    const request = () => ({ clusterId: identity.current.clusterId, dataServer });
    stayJoined({ control, key, request, onResponse }, host).catch(failure.reject);
    await Promise.race([failure.promise, whenAborted(host.signal)]);
  });
}
