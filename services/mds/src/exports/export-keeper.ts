import { type FileId, ROOT_ID } from '@weft/cluster';
import { NfsError } from '@weft/nfs';
import { defined, type ServiceHost, sleep, throttledWarning, type Watched, wallClockNs } from '@weft/runtime';
import { bytesOfBuffer } from '@weft/xdr';
import { componentName } from '../namespace/component-name.ts';
import { requireDirectory, touched } from '../namespace/inode.ts';
import { ADMINISTRATOR } from '../namespace/permissions.ts';
import type { Services } from '../services.ts';
import type { DelegationState } from '../state/state-table.ts';
import { inodes, names } from '../store/schema.ts';
import { Area, type Junction, newJunction } from './export-tree.ts';
import { admissionOf, type Export, type ExportTable } from './rules.ts';

const RETRY_MS = 1000;
const ON_THE_WAY: Export['create'] = { uid: 0, gid: 0, mode: 0o755 };

interface Step {
  readonly name: string;
  readonly file: FileId;
  readonly cookie: number;
}

/** Puts the export table in force for a term, and again whenever it changes. */
export class ExportKeeper {
  /** Those whose directory cannot be made just now. */
  private blocked: Export[] = [];
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(
    private readonly table: Watched<ExportTable>,
    private readonly services: Services,
    private readonly host: ServiceHost,
  ) {
    this.warn = throttledWarning(host.log);
  }

  /** The table is in force when this returns. The result rejects if the store fails. */
  async run(): Promise<void> {
    const { signal } = this.host;
    this.apply();
    this.table.onChange(() => this.apply(), signal);
    for (await sleep(RETRY_MS, signal); !signal.aborted; await sleep(RETRY_MS, signal))
      if (this.blocked.some((each) => this.wayTo(each))) this.apply();
  }

  private apply(): void {
    const { exportTree, servers, coupling, delegationRecalls } = this.services;
    const { exports, within } = this.table.current;
    const root = newJunction(ROOT_ID, 0);
    this.blocked = [];
    // An export's directory is made on its own terms, and not as one on the way to another.
    for (const exported of [...exports].sort((a, b) => a.path.length - b.path.length)) {
      const way = this.wayTo(exported);
      if (way) add(root, way, new Area(way.at(-1)?.file ?? ROOT_ID, exported, within));
      else this.blocked.push(exported);
    }
    const delegated = this.delegations().map((delegation) => ({ delegation, terms: this.termsOf(delegation.file) }));
    exportTree.replace(root);
    this.touch(root);
    servers.admit(admissionOf(this.table.current));
    // A grant does not say which rule it rests on, and one that is still due is given again at the next I/O.
    coupling.revokeEverything();
    // With a delegation, a client would go on opening the file without asking.
    for (const { delegation, terms } of delegated)
      if (terms !== this.termsOf(delegation.file)) void delegationRecalls.recall(delegation);
  }

  /** Makes the directories that are missing, since a server has no local mount by which an administrator could. */
  private wayTo({ path, create }: Export): Step[] | undefined {
    const { namespace, store } = this.services;
    const parts = path === '/' ? [] : bytesOfBuffer(Buffer.from(path)).slice(1).split('/');
    let directory = ROOT_ID;
    try {
      return parts.map((name, index) => {
        const link = { directory, name: componentName(name) };
        if (namespace.find(ADMINISTRATOR, link) === undefined)
          namespace.create(
            ADMINISTRATOR,
            link,
            { kind: 'directory' },
            index === parts.length - 1 ? create : ON_THE_WAY,
          );
        const { file, cookie } = defined(store.get(names, link), 'a name that was just found');
        requireDirectory(namespace.inode(file));
        directory = file;
        return { name, file, cookie };
      });
    } catch (error) {
      if (!(error instanceof NfsError)) throw error;
      const cause = 'a file, a symbolic link or a referral is in its path, or the disk is full';
      this.warn({ path, status: error.status }, `an export is not served, because ${cause}`);
      return undefined;
    }
  }

  /** What a client may see in a junction depends on the rules, and it keeps what it saw until the directory changes. */
  private touch({ id, children }: Junction): void {
    if (children.size === 0) return;
    const { store, namespace } = this.services;
    store.transact((transaction) => transaction.put(inodes, id, touched(namespace.inode(id), wallClockNs())));
    for (const child of children.values()) this.touch(child);
  }

  private delegations(): DelegationState[] {
    const { registry, states } = this.services;
    return registry.confirmedClients
      .flatMap((client) => states.heldBy(client))
      .filter((state) => state.kind === 'delegation');
  }

  private termsOf(file: FileId): string {
    return this.services.exportTree
      .areasOf(file)
      .map(({ terms }) => terms)
      .join();
  }
}

function add(root: Junction, way: readonly Step[], area: Area): void {
  let junction = root;
  for (const { name, file, cookie } of way) {
    junction.beneath.push(area);
    const next = junction.children.get(name) ?? newJunction(file, cookie);
    junction.children.set(name, next);
    junction = next;
  }
  junction.area = area;
}
