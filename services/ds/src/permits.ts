import {
  type Claimant,
  claimantOf,
  claimOf,
  type FileId,
  type Location,
  MAX_FILE_BYTES,
  type Striping,
} from '@weft/cluster';
import { hasStatus, NfsError } from '@weft/nfs';
import type { Offer } from '@weft/proto';
import type { Call } from '@weft/rpc';
import { type Eventually, type Logger, minOf, within } from '@weft/runtime';
import type { Attachment } from './attachment.ts';
import { diskErrors } from './disk-errors.ts';
import type { MdsLink } from './mds-link.ts';
import type { Answer, ServedFile } from './served-file.ts';
import type { ServedFiles } from './served-files.ts';

/** Linux sleeps 15 s on a DELAY and would wait for ever on silence. So a request is held this long, then turned away. */
const HOLD_MS = 5000;

/** Who does I/O: a client, by its stateid, or the metadata server, by the attachment that it believes in. */
export type Requester =
  ({ readonly kind: 'client' } & Claimant) | { readonly kind: 'mds'; readonly attachment: string };

export interface Io {
  readonly call: Call;
  readonly requester: Requester;
  readonly file: FileId;
}

interface Request {
  readonly io: Io;
  readonly mode: 'read' | 'write';
  readonly readEnd: bigint | undefined;
  readonly right: string;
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

  /** `readEnd` is where a read ends. A read may be made twice. */
  with<T>(
    io: Io,
    mode: 'read' | 'write',
    readEnd: bigint | undefined,
    use: (permit: Permit) => Eventually<T>,
  ): Eventually<T> {
    const request = { io, mode, readEnd, right: rightOf(io.requester, mode) };
    const permit = this.held(request, undefined);
    return permit ? use(permit) : this.obtain(request, use);
  }

  /** Takes a grant that the metadata server has sent ahead of the first write. */
  accept({ fileId, claim, grant }: Offer): void {
    if (!claim || !grant) return;
    const right = rightOf({ kind: 'client', ...claimantOf(claim) }, 'write');
    this.files.open(Number(fileId) as FileId).install(right, grant);
  }

  private held({ io, right, readEnd }: Request, size: bigint | undefined): Permit | undefined {
    const attachment = this.link.leased;
    const served = this.files.find(io.file);
    const holder = served?.holderOf(right);
    if (!attachment || !served || holder === undefined) return undefined;
    requireCurrent(io.requester, attachment);
    const needsSize = readEnd !== undefined && readEnd >= served.knownSize && size === undefined;
    return needsSize ? undefined : { attachment, served, holder, size };
  }

  private async obtain<T>(request: Request, use: (permit: Permit) => Eventually<T>): Promise<T> {
    const deadline = performance.now() + HOLD_MS;
    // A file that changes under one pass may well change under the next.
    for (let takesPass = true; ; takesPass = false) {
      const patienceMs = deadline - performance.now();
      if (patienceMs <= 0) throw new NfsError('PNFS_NO_LAYOUT');
      const attachment = this.link.leased;
      if (attachment) requireCurrent(request.io.requester, attachment);
      const served = this.files.open(request.io.file);
      const outcome = await served.watch(async (isDisturbed) => {
        const answer = attachment
          ? await this.ask(request, attachment, served, takesPass, patienceMs)
          : void (await this.link.waitForLease(patienceMs));
        // A client that has hung up sends the request another way, and this copy must not land after that one.
        if (request.io.call.connection.isClosed) throw new NfsError('PNFS_NO_LAYOUT');
        if (!answer?.isPass) {
          const permit = this.held(request, answer?.size);
          return permit && { result: await use(permit) };
        }
        if (!attachment?.isLeased || isDisturbed()) return undefined;
        const result = await use({ attachment, served, holder: answer.holder, size: answer.size });
        return isDisturbed() ? undefined : { result };
      });
      if (outcome) return outcome.result;
    }
  }

  /** Undefined when there is no answer of its own to go by, though there may be a grant by now. */
  private async ask(
    { io, right, mode, readEnd = 0n }: Request,
    attachment: Attachment,
    served: ServedFile,
    takesPass: boolean,
    patienceMs: number,
  ): Promise<Answer | undefined> {
    // An earlier request can bring the grant, but its size may be from before this read arrived.
    const shared = served.isGranted(right) ? undefined : served.requestFor(right)?.then(() => undefined);
    const question = {
      fileId: String(io.file),
      write: mode === 'write',
      claim: io.requester.kind === 'client' ? claimOf(io.requester) : undefined,
      readEnd: takesPass ? String(minOf(readEnd, MAX_FILE_BYTES)) : undefined,
    };
    try {
      return await within(shared ?? served.request(right, () => attachment.ask(question)), patienceMs);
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
  conclude<T>({ attachment }: Pick<Permit, 'attachment'>, work: Promise<T>): Promise<T> {
    const onceLeased = async (result: T): Promise<T> => {
      await this.link.waitForLease(HOLD_MS);
      if (!attachment.isLeased) throw new NfsError('PNFS_NO_LAYOUT');
      return result;
    };
    return work.then(
      (result) => (attachment.isLeased ? result : onceLeased(result)),
      (error) => Promise.reject(this.statusOf(error)),
    );
  }
}

function requireCurrent(requester: Requester, attachment: Attachment): void {
  if (requester.kind === 'mds' && requester.attachment !== attachment.id) throw new NfsError('PNFS_NO_LAYOUT');
}

/** Runs of I/O come from one claimant, and a string that has been looked up before has its hash already. */
let latest: { readonly claimant: Claimant; readonly mode: string; readonly right: string } | undefined;

/** A grant is for one mode, one stateid, one user, one origin and one client. */
function rightOf(requester: Requester, mode: 'read' | 'write'): string {
  if (requester.kind === 'mds') return mode;
  if (latest?.mode === mode && isSameClaimant(latest.claimant, requester)) return latest.right;
  const { stateid, credential, origin, owner } = requester;
  latest = { claimant: requester, mode, right: `${mode}${stateid}${credential?.uid} ${origin.key} ${owner}` };
  return latest.right;
}

function isSameClaimant(a: Claimant, b: Claimant): boolean {
  return a.origin === b.origin && a.credential === b.credential && a.owner === b.owner && a.stateid === b.stateid;
}
