import { type Cluster, Filehandles } from '@weft/cluster';
import type { Term } from '@weft/coordinator';
import type { FileSystemId } from '@weft/nfs';
import { Client, ClientRegistry, NfsStatistics } from '@weft/nfs-server';
import type { ClusterKey } from '@weft/proto';
import type { GssAcceptor } from '@weft/rpc';
import type { Endpoint, ServiceHost, TlsEnd, Watched } from '@weft/runtime';
import { AttributeSetter } from './data/attribute-setter.ts';
import { Cloner } from './data/cloner.ts';
import { Coupling } from './data/coupling.ts';
import { Cutter } from './data/cutter.ts';
import { DataServers } from './data/data-servers.ts';
import { GrantDesk } from './data/grant-desk.ts';
import { Ranges } from './data/ranges.ts';
import { Relay } from './data/relay.ts';
import { ExportTree } from './exports/export-tree.ts';
import { Exports } from './exports/exports.ts';
import { admissionOf, type ExportTable } from './exports/rules.ts';
import type { Feed } from './feed/feed.ts';
import { Namespace, type Surroundings } from './namespace/namespace.ts';
import { Referrals } from './namespace/referrals.ts';
import { Xattrs } from './namespace/xattrs.ts';
import { Aligner } from './offload/aligner.ts';
import { CopyPeers } from './offload/copy-peers.ts';
import { Offloads } from './offload/offloads.ts';
import { SessionlessClients } from './sessionless/clients.ts';
import { Owners } from './sessionless/owners.ts';
import { ByteLocks } from './state/byte-locks.ts';
import { clientDepartures } from './state/client-departures.ts';
import { CopyNotices } from './state/copy-notices.ts';
import { DelegatedAttributes } from './state/delegated-attributes.ts';
import { DelegationRecalls } from './state/delegation-recalls.ts';
import { DelegationTable } from './state/delegation-table.ts';
import { type DelegationSettings, Delegator } from './state/delegator.ts';
import { Devices } from './state/devices.ts';
import { HostLocks } from './state/host-locks.ts';
import { IoRights } from './state/io-rights.ts';
import { LayoutRecalls } from './state/layout-recalls.ts';
import { LayoutReports } from './state/layout-reports.ts';
import { LayoutTable } from './state/layout-table.ts';
import { LockTable } from './state/lock-table.ts';
import { Opens } from './state/opens.ts';
import { ReclaimDelay } from './state/reclaim-delay.ts';
import { Recovery, type RecoverySettings } from './state/recovery.ts';
import { ShareTable } from './state/share-table.ts';
import { StateTable } from './state/state-table.ts';
import type { DiskReserve } from './store/disk-reserve.ts';
import type { MetadataStore } from './store/metadata-store.ts';

/** How the file system is offered. */
export interface ExportSettings extends RecoverySettings, DelegationSettings {
  readonly exportTable: Watched<ExportTable>;
  /** The networks that copies may be fetched from. */
  readonly copyPeers: readonly string[];
  /** Undefined turns Kerberos off. */
  readonly kerberos: GssAcceptor | undefined;
  /** Undefined offers clients no TLS. */
  readonly nfsTls: TlsEnd | undefined;
  readonly securityLabels: boolean;
  /** Undefined turns NFSv3 off. */
  readonly nfs3: Nfs3Settings | undefined;
}

export interface Nfs3Settings {
  /** 0 is for a server that has nothing to do with rpcbind. */
  readonly rpcbindPort: number;
  /** What clients know the server as. It tells them under each name when it has restarted. */
  readonly names: readonly string[];
}

export interface Foundations extends ExportSettings {
  readonly cluster: Cluster;
  readonly key: ClusterKey;
  /** Where clients and other servers reach this one. */
  readonly endpoint: Endpoint;
  /** The address to make connections from, unless any will do. */
  readonly localAddress: string | undefined;
  readonly term: Term;
  readonly store: MetadataStore;
  readonly feed: Feed;
  readonly disk: DiskReserve;
}

export type Services = ReturnType<typeof assembleServices>;

/** Wires together the parts of an active metadata server. They last for one term, and each uses only those before it. */
export function assembleServices(foundations: Foundations, host: ServiceHost) {
  const { cluster, key, exportTable, term, store, feed, disk, leaseSeconds } = foundations;
  const handles = new Filehandles(cluster);
  const fileSystemId: FileSystemId = { major: BigInt(`0x${cluster.id}`), minor: 0n };

  const rules = admissionOf(exportTable.current);
  const servers = new DataServers(cluster, term, { rules, clientLeaseSeconds: leaseSeconds }, host);
  const coupling = new Coupling(store, servers);
  const cloner = new Cloner(store, servers, coupling);
  const cutter = new Cutter(store, servers, coupling, cloner);
  const relay = new Relay(servers, term.epoch, key);
  const setter = new AttributeSetter(store, coupling, cloner, cutter, relay);
  const ranges = new Ranges(store, servers, relay);

  const recovery = new Recovery(store, foundations);
  const reclaimDelay = new ReclaimDelay(servers, recovery);
  const shares = new ShareTable();
  const referrals = new Referrals(store);
  const exportTree = new ExportTree(store);
  const surroundings: Surroundings = {
    slots: cluster.slots,
    isDiskFull: () => disk.isLow,
    isInUse: (file) => shares.isReserved(file) || recovery.mayBeReclaimed(file),
    isReferral: (file) => referrals.has(file),
    onCut: () => cutter.wake(),
  };
  const namespace = new Namespace(store, surroundings, exportTree);
  const exports = new Exports(exportTree, namespace, host.log);

  const states = new StateTable(cluster.id, term.epoch);
  const locks = new ByteLocks(new LockTable(), states, recovery, handles);
  const layouts = new LayoutTable(states, coupling);
  const recalls = new LayoutRecalls(layouts, handles, leaseSeconds);
  const devices = new Devices(servers, layouts, recalls, term.epoch);
  const delegations = new DelegationTable(store, recovery);
  const opens = new Opens({ store, namespace, coupling, relay, recovery, states, shares, locks, layouts, delegations });
  const delegating = { store, states, table: delegations, opens, handles };
  const delegationRecalls = new DelegationRecalls(
    { ...delegating, leaseSeconds, canBeReturned: () => term.isHeld() && !recovery.isInGrace },
    host,
  );
  const delegator = new Delegator({
    ...foundations,
    ...delegating,
    recalls: delegationRecalls,
    recovery,
    shares,
    setter,
    relay,
  });
  const delegatedAttributes = new DelegatedAttributes({ ...delegating, recalls: delegationRecalls, coupling });
  const hostLocks = new HostLocks({ table: locks.table, shares, opens, recovery, delegationRecalls });
  const notices = new CopyNotices(states, leaseSeconds);
  const rights = new IoRights({
    exports,
    namespace,
    states,
    shares,
    layouts,
    recovery,
    notices,
    delegations,
    delegationRecalls,
  });
  const aligner = new Aligner({ store, servers, setter, cutter, layouts, recalls });
  const offloads = new Offloads({ states, relay, handles, term }, host);
  const departures = clientDepartures({
    store,
    states,
    recovery,
    opens,
    layouts,
    devices,
    notices,
    offloads,
    delegationRecalls,
    hostLocks,
  });
  const registry = new ClientRegistry(
    {
      ...departures,
      mustWait: (applicant) => recovery.isReserved(applicant) || reclaimDelay.turnsAway(applicant.owner),
      onEvicted: ({ owner }) => servers.tellOfEviction(owner),
    },
    host.log,
  );
  const sessionless = new SessionlessClients(registry, recovery, foundations.localAddress);
  // Stands for whoever makes a request that names no client. It holds nothing.
  const stranger = new Client(0n, '', '', undefined, '', 'sessionless');

  const desk = new GrantDesk(store, servers, coupling, setter, (claim, file, mode) =>
    rights.checkClaim(claim, file, mode),
  );
  servers.on('grantRequest', (link, request) => void desk.answer(link, request));
  servers.on('traffic', (holder, readBytes, writtenBytes) => {
    const direct = registry.find(holder)?.traffic.direct;
    if (!direct) return;
    direct.readBytes += readBytes;
    direct.writtenBytes += writtenBytes;
  });

  const { endpoint, securityLabels } = foundations;
  return {
    ...{ signal: host.signal, endpoint, securityLabels, handles, fileSystemId, leaseSeconds },
    ...{ store, feed, disk, namespace, referrals, xattrs: new Xattrs(store, () => disk.isLow) },
    ...{ exportTree, exports },
    ...{ servers, coupling, cloner, cutter, setter, relay, ranges, desk },
    ...{ recovery, reclaimDelay, shares, states, locks, layouts, recalls, devices, opens, notices, rights, registry },
    ...{ delegations, delegationRecalls, delegator, delegatedAttributes, hostLocks },
    ...{ sessionless, owners: new Owners(states, leaseSeconds), stranger },
    ...{ aligner, offloads, copyPeers: new CopyPeers(foundations.copyPeers, host.log) },
    ...{ statistics: new NfsStatistics(), layoutReports: new LayoutReports() },
  };
}
