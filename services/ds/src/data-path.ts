import { type FileId, type Location, MAX_FILE_BYTES, type Striping } from '@weft/cluster';
import { type Args, hasStatus, NfsError, type Result } from '@weft/nfs';
import type { ClaimDraft } from '@weft/proto';
import { type Call, MAX_PAYLOAD_BYTES, type User } from '@weft/rpc';
import { type Eventually, type Logger, minOf, resolvesWithin } from '@weft/runtime';
import { type Bytes, bufferOfBytes } from '@weft/xdr';
import type { Attachment } from './attachment.ts';
import { ClientTraffic } from './client-traffic.ts';
import type { ClientLoad } from './copies/pacer.ts';
import type { Replicator } from './copies/replicator.ts';
import { diskErrors, isDamage } from './disk-errors.ts';
import type { MdsLink } from './mds-link.ts';
import type { ServedFile } from './served-file.ts';
import type { ServedFiles } from './served-files.ts';
import type { ComponentStore } from './store/component-store.ts';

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
interface Permit {
  readonly attachment: Attachment;
  readonly served: ServedFile;
  readonly holder: string;
  /** The file's size at some moment after the request arrived, if the metadata server was asked. */
  readonly size: bigint | undefined;
}

/** READ, WRITE and COMMIT, for clients and for the metadata server alike: under a lease, and with a grant. */
export class DataPath {
  private readonly statusOf: ReturnType<typeof diskErrors>;
  readonly byClient = new ClientTraffic();

  constructor(
    private readonly link: MdsLink,
    private readonly files: ServedFiles,
    private readonly store: ComponentStore,
    private readonly replicator: Replicator,
    private readonly striping: Striping,
    private readonly load: ClientLoad,
    log: Logger,
  ) {
    this.statusOf = diskErrors(log);
  }

  /**
   * Holes read as zeros, and eof is set only at the true end of the file: Linux ends an O_DIRECT read at an early
   * eof. A read that reaches the end of what is known therefore asks the metadata server for the size.
   */
  read(io: Io, offset: bigint, count: number): Eventually<Result<'READ'>> {
    const buffer = io.call.borrow(Math.min(count, MAX_PAYLOAD_BYTES));
    this.load.note('read', buffer.length);
    return this.withPermit(io, 'read', offset + BigInt(buffer.length), (permit) => {
      const { served, size } = permit;
      const location = this.locate(permit, offset);
      const inUnit = Math.min(buffer.length, location.room);
      const length = size === undefined ? inUnit : Math.max(0, Number(minOf(size - offset, BigInt(inUnit))));
      const data = length === buffer.length ? buffer : buffer.subarray(0, length);
      if (io.requester.kind === 'client') this.byClient.of(permit.holder).readBytes += length;
      const result = { eof: size !== undefined && offset + BigInt(length) >= size, data };
      const reading = length === 0 ? undefined : this.store.read(io.file, location, data);
      if (!reading) return result;
      const recovered = reading.catch((error) => {
        // This logs the fault, which the client may never hear of.
        const status = this.statusOf(error);
        return isDamage(error)
          ? this.replicator.readElsewhere(io.file, location, data, status)
          : Promise.reject(status);
      });
      return this.conclude(permit, served.track(recovered)).then(() => result);
    });
  }

  write(io: Io, { offset, stability, data }: Omit<Args<'WRITE'>, 'stateid'>): Eventually<Result<'WRITE'>> {
    if (offset + BigInt(data.length) > MAX_FILE_BYTES) throw new NfsError('FBIG');
    this.load.note('write', data.length);
    return this.withPermit(io, 'write', undefined, async (permit) => {
      const { served } = permit;
      const location = this.locate(permit, offset);
      // Taken first: if a copy restarts during the write, the COMMIT will not match.
      const { verifier } = this.replicator;
      if (data.length === 0) return { count: 0, stability, verifier };
      const writing = this.replicator.write(permit.attachment, io.file, location, {
        data: data.length > location.room ? data.subarray(0, location.room) : data,
        isStable: stability !== 'unstable',
        onStart() {
          if (!permit.attachment.isLeased) throw new NfsError('PNFS_NO_LAYOUT');
        },
        onWritten: (count, growth) => served.wrote(offset, count, growth),
      });
      const count = await this.conclude(permit, served.track(writing));
      if (io.requester.kind === 'client') this.byClient.of(permit.holder).writtenBytes += count;
      return { count, stability, verifier };
    });
  }

  /** COMMIT carries no stateid, and covers all that this server has of the file. */
  async commit(file: FileId): Promise<Result<'COMMIT'>> {
    if (!this.link.leased) await this.link.waitForLease(HOLD_MS);
    const attachment = this.link.leased;
    if (!attachment) throw new NfsError('PNFS_NO_LAYOUT');
    await this.conclude({ attachment }, this.replicator.commit(attachment, file));
    return { verifier: this.replicator.verifier };
  }

  /** `readEnd` is where a read ends. */
  private withPermit<T>(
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

  private locate({ attachment, served }: Permit, offset: bigint): Location {
    const location = this.striping.locate(served.firstSlot, offset);
    if (!attachment.slots.has(location.slot)) throw new NfsError('PNFS_IO_HOLE');
    return location;
  }

  /** However long the disk took, a server whose lease has lapsed meanwhile acknowledges nothing. */
  private async conclude<T>({ attachment }: Pick<Permit, 'attachment'>, work: Promise<T>): Promise<T> {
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
