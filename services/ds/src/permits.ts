import type { FileId, Location, Striping } from '@weft/cluster';
import { hasStatus, NfsError } from '@weft/nfs';
import type { ClaimDraft } from '@weft/proto';
import type { Call, User } from '@weft/rpc';
import { type Eventually, type Logger, resolvesWithin } from '@weft/runtime';
import { type Bytes, bufferOfBytes } from '@weft/xdr';
import type { Attachment } from './attachment.ts';
import { diskErrors } from './disk-errors.ts';
import type { MdsLink } from './mds-link.ts';
import type { ServedFile } from './served-file.ts';
import type { ServedFiles } from './served-files.ts';

/** Linux sleeps 15 s on a DELAY and would wait for ever on silence. So a request is held this long, then turned away. */
const HOLD_MS = 5000;

/** Who does I/O: a client, by its stateid, or the metadata server, by the attachment that it believes in. */
export type Requester =
  | { readonly kind: 'client'; readonly stateid: Bytes; readonly owner: Bytes; readonly user: User }
  | { readonly kind: 'mds'; readonly attachment: string };

export interface Io {
  readonly call: Call;
  readonly requester: Requester;
  readonly file: FileId;
}

/** The right to do one I/O. It is good until the next `await`. */
export interface Permit {
  readonly attachment: Attachment;
  readonly served: ServedFile;
  readonly holder: string;
  /** The file's size at some moment after the request arrived, if the metadata server was asked. */
  readonly size: bigint | undefined;
}

/** All I/O, of clients and of the metadata server alike, is done under a lease and with a grant. */
export class Permits {
  readonly statusOf: ReturnType<typeof diskErrors>;

  constructor(
    private readonly link: MdsLink,
    private readonly files: ServedFiles,
    readonly striping: Striping,
    log: Logger,
  ) {
    this.statusOf = diskErrors(log);
  }

  /** For work that needs no grant. */
  async leased(): Promise<Attachment> {
    if (!this.link.leased) await this.link.waitForLease(HOLD_MS);
    const attachment = this.link.leased;
    if (!attachment) throw new NfsError('PNFS_NO_LAYOUT');
    return attachment;
  }

  /** `readEnd` is where a read ends. */
  with<T>(
    io: Io,
    mode: 'read' | 'write',
    readEnd: bigint | undefined,
    use: (permit: Permit) => Eventually<T>,
  ): Eventually<T> {
    const right = rightOf(io.requester, mode);
    const attempt = (size: bigint | undefined): Permit | undefined => {
      const attachment = this.link.leased;
      const served = this.files.find(io.file);
      const holder = served?.holderOf(right);
      if (!attachment || !served || holder === undefined) return undefined;
      requireCurrent(io.requester, attachment);
      const needsSize = readEnd !== undefined && readEnd >= served.knownSize && size === undefined;
      return needsSize ? undefined : { attachment, served, holder, size };
    };
    const permit = attempt(undefined);
    if (permit) return use(permit);

    return (async () => {
      const deadline = performance.now() + HOLD_MS;
      for (;;) {
        const size = await this.obtain(io, right, mode, deadline - performance.now());
        // A client that has hung up sends the request another way, and this copy must not land after that one.
        if (io.call.connection.isClosed) throw new NfsError('PNFS_NO_LAYOUT');
        const granted = attempt(size);
        if (granted) return use(granted);
      }
    })();
  }

  /** Takes one step towards a permit. Resolves to the file's size when that step was to ask for it. */
  private async obtain(io: Io, right: string, mode: 'read' | 'write', patienceMs: number): Promise<bigint | undefined> {
    if (patienceMs <= 0) throw new NfsError('PNFS_NO_LAYOUT');
    const attachment = this.link.leased;
    if (!attachment) return void (await this.link.waitForLease(patienceMs));
    requireCurrent(io.requester, attachment);

    const served = this.files.open(io.file);
    // An earlier request can bring the grant, but its size may be from before this read arrived.
    const shared = served.isGranted(right) ? undefined : served.requestFor(right)?.then(() => undefined);
    const ask = { fileId: String(io.file), write: mode === 'write', claim: claimOf(io.requester) };
    const request = shared ?? served.request(right, () => attachment.ask(ask));
    try {
      return (await resolvesWithin(request, patienceMs)) ? await request : undefined;
    } catch (error) {
      if (!hasStatus(error, 'DELAY')) throw error;
      if (this.link.leased === attachment) throw new NfsError('PNFS_NO_LAYOUT');
      return undefined;
    }
  }

  locate({ attachment, served }: Permit, offset: bigint): Location {
    const location = this.striping.locate(served.firstSlot, offset);
    if (!attachment.slots.has(location.slot)) throw new NfsError('PNFS_IO_HOLE');
    return location;
  }

  /** However long the disk took, a server whose lease has lapsed meanwhile acknowledges nothing. */
  async conclude<T>({ attachment }: Pick<Permit, 'attachment'>, work: Promise<T>): Promise<T> {
    const result = await work.catch((error) => Promise.reject(this.statusOf(error)));
    if (!attachment.isLeased) await this.link.waitForLease(HOLD_MS);
    if (!attachment.isLeased) throw new NfsError('PNFS_NO_LAYOUT');
    return result;
  }
}

function requireCurrent(requester: Requester, attachment: Attachment): void {
  if (requester.kind === 'mds' && requester.attachment !== attachment.id) throw new NfsError('PNFS_NO_LAYOUT');
}

/** A grant is for one mode, one stateid, one user and one client. */
function rightOf(requester: Requester, mode: 'read' | 'write'): string {
  return requester.kind === 'mds' ? mode : `${mode}${requester.stateid}${requester.user.uid} ${requester.owner}`;
}

function claimOf(requester: Requester): ClaimDraft | undefined {
  if (requester.kind === 'mds') return undefined;
  const { stateid, owner, user } = requester;
  const { uid, gid, groups } = user;
  return { stateid: bufferOfBytes(stateid), clientOwner: bufferOfBytes(owner), uid, gid, groups: [...groups] };
}
