import {
  FIRST_MARK,
  type FileId,
  type InventorySource,
  MapNote,
  mapRecord,
  type PeerArgs,
  type PeerResult,
  type SlotId,
} from '@weft/cluster';
import { ignore, type Logger } from '@weft/runtime';
import { isDamage } from '../disk-errors.ts';
import type { Identity } from '../identity.ts';
import { readIdentity } from '../identity.ts';
import { ComponentStore } from '../store/component-store.ts';

const COMPONENTS_A_PAGE = 256;
/** Leaves most of the thread pool to I/O. */
const LOOKS_AT_ONCE = 4;

type Listed = PeerResult<'INVENTORY'>['components'][number];

interface Listing {
  readonly files: Float64Array;
  readonly marked: ReadonlySet<number>;
}

/** Tells one reader who this server is and what it holds. It needs no lease and no map, so it works while etcd is lost. */
export class Inventory implements InventorySource {
  /** For each slot that is being read, what it had at the first page. */
  private readonly listings = new Map<SlotId, Listing>();

  constructor(
    private readonly identity: Identity['current'],
    private readonly note: MapNote,
    private readonly store: ComponentStore,
    private readonly isServing: () => boolean,
  ) {}

  /** That of a server which is not running. Undefined when no data server has used the folder. */
  static async ofFolder(path: string, log: Logger): Promise<Inventory | undefined> {
    const identity = await readIdentity(path);
    return (
      identity && new Inventory(identity, await MapNote.open(path, log), new ComponentStore(path, ignore), () => false)
    );
  }

  async identify(): Promise<PeerResult<'IDENTIFY'>> {
    const { clusterId, name, storeId } = this.identity;
    return { clusterId, name, storeId, map: mapRecord.encode(this.note.map).toString(), isServing: this.isServing() };
  }

  async list({ slot, after }: PeerArgs<'INVENTORY'>): Promise<PeerResult<'INVENTORY'>> {
    const { files: listing, marked } = this.listings.get(slot) ?? (await this.listingOf(slot));
    const start = listing.findIndex((file) => file > after);
    const rest = listing.subarray(start < 0 ? listing.length : start);
    const components: Listed[] = [];
    let looked = 0;
    while (looked < rest.length && components.length < COMPONENTS_A_PAGE) {
      const files = Array.from(rest.subarray(looked, looked + LOOKS_AT_ONCE)) as FileId[];
      components.push(...(await Promise.all(files.map((file) => this.describe(file, slot, marked.has(file))))).flat());
      looked += files.length;
    }
    const isLast = looked === rest.length;
    if (isLast) this.listings.delete(slot);
    else this.listings.set(slot, { files: rest.subarray(looked), marked });
    return { components, isLast };
  }

  private async listingOf(slot: SlotId): Promise<Listing> {
    const ids = await this.store.folders.filesIn(slot);
    const marked = new Set(ids.filter((id) => id >= FIRST_MARK).map((id) => id - FIRST_MARK));
    return { files: Float64Array.from(new Set(ids.map((id) => id % FIRST_MARK))).sort(), marked };
  }

  private describe(file: FileId, slot: SlotId, startsHere: boolean): Promise<Listed[]> {
    const empty = { file, length: 0, modifiedAtNs: 0n, startsHere };
    return this.store.inspect(file, slot).then(
      (facts) => (facts?.length || startsHere ? [{ ...empty, ...facts }] : []),
      (error) => (isDamage(error) ? [empty] : Promise.reject(error)),
    );
  }
}
