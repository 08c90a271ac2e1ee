import type { FileId } from '@weft/cluster';
import { bitmapOf, type DelegationRefusal, type ReferringCalls, SHARE } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import type { User } from '@weft/rpc';
import { deferred } from '@weft/runtime';
import type { AttributeSetter } from '../data/attribute-setter.ts';
import type { Relay } from '../data/relay.ts';
import { loadInode } from '../namespace/inode.ts';
import { actsAsOwner } from '../namespace/permissions.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import type { DelegationRecalls } from './delegation-recalls.ts';
import type { DelegationTable } from './delegation-table.ts';
import type { Opens } from './opens.ts';
import type { Recovery } from './recovery.ts';
import type { ShareTable } from './share-table.ts';
import type { DelegationState, StateTable } from './state-table.ts';

export const DELEGATION_MODES = ['all', 'read', 'none'] as const;

export interface DelegationSettings {
  readonly delegations: (typeof DELEGATION_MODES)[number];
  /** For each client. */
  readonly maxDelegations: number;
}

const MOST_OF_CLUSTER = 131_072;
const TRIM_INTERVAL_MS = 2000;
/** Bit numbers of CB_RECALL_ANY: read and write delegations. */
const BOTH_KINDS = bitmapOf([0, 1]);

const CONTENTION: DelegationRefusal = { kind: 'contention', willPush: false };
const RESOURCE: DelegationRefusal = { kind: 'resource', willSignal: false };

export interface DelegationRequest {
  readonly client: Client;
  readonly user: User;
  readonly file: FileId;
  /** What the user has been found to be allowed. */
  readonly access: number;
  readonly isWrite: boolean;
  readonly wantsTimes: boolean;
  readonly reference: ReferringCalls;
}

interface Parts extends DelegationSettings {
  readonly store: MetadataStore;
  readonly states: StateTable;
  readonly table: DelegationTable;
  readonly recalls: DelegationRecalls;
  readonly recovery: Recovery;
  readonly shares: ShareTable;
  readonly opens: Opens;
  readonly setter: AttributeSetter;
  readonly relay: Relay;
}

/** Decides who gets a delegation (RFC 8881 §10.4). */
export class Delegator {
  private readonly trimmedAtMs = new WeakMap<Client, number>();

  constructor(private readonly parts: Parts) {}

  offer(request: DelegationRequest): DelegationState | DelegationRefusal {
    return this.refusalOf(request) ?? this.grant(request);
  }

  /** Only a delegation that the journal knows of can be reclaimed. */
  reclaim(request: DelegationRequest): DelegationState | undefined {
    const { table, recalls } = this.parts;
    const { client, file, isWrite } = request;
    const held = table.find(client, file);
    if (held) return held.standing === 'held' || held.standing === 'recalled' ? held : undefined;
    const mark = table.reclaimable(client, file, isWrite);
    if (!mark || this.isUsedByOthers(request)) return undefined;
    const delegation = this.grant(request, mark.changeAtGrant);
    if (!client.hasBackchannel || !this.isOffered(isWrite)) void recalls.recall(delegation);
    return delegation;
  }

  /** A client with a write delegation does not say when it closes the file, which the change feed has to tell. */
  private isOffered(isWrite: boolean): boolean {
    const { delegations, store } = this.parts;
    return isWrite ? delegations === 'all' && !store.witness : delegations !== 'none';
  }

  private refusalOf(request: DelegationRequest): DelegationRefusal | undefined {
    const { store, table, recalls, recovery, setter, relay, maxDelegations } = this.parts;
    const { client, file, isWrite } = request;
    if (!client.hasBackchannel || client.revokedDelegations > 0) return RESOURCE;
    const { attributeOf, links } = loadInode(store, file);
    if (!this.isOffered(false) || attributeOf !== undefined || links === 0) return { kind: 'unsupportedType' };
    if (!this.isOffered(isWrite)) return { kind: 'noWriteForType' };
    const held = table.find(client, file);
    if (held) return held.isWrite === isWrite ? CONTENTION : { kind: isWrite ? 'noUpgrade' : 'noDowngrade' };
    const isChanging = setter.isBusy(file) || relay.settled(file) !== undefined;
    const mayBeLocked = recovery.mayBeReclaimed(file) || recovery.isMarked(file, 'locks');
    if (isChanging || mayBeLocked || recalls.isContended(file) || this.isUsedByOthers(request)) return CONTENTION;
    if (table.countOf(client) < maxDelegations && table.count < MOST_OF_CLUSTER) return undefined;
    this.askForFewer(client);
    return RESOURCE;
  }

  private isUsedByOthers({ client, file, isWrite }: DelegationRequest): boolean {
    const { table, shares, opens } = this.parts;
    const own = opens.of(client, file).map(({ reservation }) => reservation);
    const modes = isWrite ? { access: SHARE.both, deny: SHARE.both } : { access: SHARE.read, deny: SHARE.write };
    return shares.conflicts(file, modes, own) || table.against(client, file, isWrite ? 'write' : 'read').length > 0;
  }

  private grant(
    { client, user, file, access, isWrite, wantsTimes, reference }: DelegationRequest,
    change?: bigint,
  ): DelegationState {
    const { store, states, shares, table } = this.parts;
    const inode = loadInode(store, file);
    const delegation = states.add<DelegationState>(client, (other) => ({
      ...{ kind: 'delegation', other, seqid: 1, client, file, isWrite, reference },
      // The client sets any times that it likes, which only an owner may.
      hasTimes: wantsTimes && isWrite && actsAsOwner(user, inode),
      reservation: shares.reserve(file, { access: SHARE.none, deny: SHARE.none }),
      openers: new Map([[user.uid, access]]),
      ...{ contentAtOpen: inode.modifyTimeSetAt, changeAtGrant: change ?? inode.change, formerPermissions: [] },
      ...{ ended: deferred(), standing: 'held', heir: undefined },
    }));
    table.add(delegation);
    return delegation;
  }

  /** RFC 8881 §20.6 */
  private askForFewer(client: Client): void {
    const held = this.parts.table.countOf(client);
    const sinceMs = performance.now() - (this.trimmedAtMs.get(client) ?? Number.NEGATIVE_INFINITY);
    if (client.kind !== 'sessions' || held === 0 || sinceMs < TRIM_INTERVAL_MS) return;
    this.trimmedAtMs.set(client, performance.now());
    void client.callBack('CB_RECALL_ANY', { keep: Math.floor(held / 2), kinds: BOTH_KINDS });
  }
}
