import { type FileId, MAX_FILE_BYTES } from '@weft/cluster';
import { type Args, NfsError, type Result } from '@weft/nfs';
import { MAX_PAYLOAD_BYTES } from '@weft/rpc';
import { type Eventually, minOf } from '@weft/runtime';
import { ClientTraffic } from './client-traffic.ts';
import type { ClientLoad } from './copies/pacer.ts';
import type { Replicator } from './copies/replicator.ts';
import { isDamage } from './disk-errors.ts';
import type { Io, Permit, Permits } from './permits.ts';
import type { ComponentStore } from './store/component-store.ts';

/** READ, WRITE and COMMIT, for clients and for the metadata server alike. */
export class DataPath {
  readonly byClient = new ClientTraffic();

  constructor(
    private readonly permits: Permits,
    private readonly store: ComponentStore,
    private readonly replicator: Replicator,
    private readonly load: ClientLoad,
  ) {}

  /**
   * Holes read as zeros, and eof is set only at the true end of the file: Linux ends an O_DIRECT read at an early
   * eof. A read that reaches the end of what is known therefore asks the metadata server for the size.
   */
  read(io: Io, offset: bigint, count: number): Eventually<Result<'READ'>> {
    const buffer = io.call.borrow(Math.min(count, MAX_PAYLOAD_BYTES));
    const end = offset + BigInt(buffer.length);
    return this.permits.with(io, 'read', end, (permit) => this.readUnder(permit, io, offset, buffer));
  }

  readUnder(permit: Permit, io: Io, offset: bigint, buffer: Buffer): Eventually<Result<'READ'>> {
    this.load.note('read', buffer.length);
    const { served, size } = permit;
    const location = this.permits.locate(permit, offset);
    const inUnit = Math.min(buffer.length, location.room);
    const length = size === undefined ? inUnit : Math.max(0, Number(minOf(size - offset, BigInt(inUnit))));
    const data = length === buffer.length ? buffer : buffer.subarray(0, length);
    if (io.requester.kind === 'client') this.byClient.of(permit.holder).readBytes += length;
    const result = { eof: size !== undefined && offset + BigInt(length) >= size, data };
    const reading = length === 0 ? undefined : this.store.read(io.file, location, data);
    if (!reading) return result;
    const recovered = reading.catch((error) => {
      // This logs the fault, which the client may never hear of.
      const status = this.permits.statusOf(error);
      return isDamage(error) ? this.replicator.readElsewhere(io.file, location, data, status) : Promise.reject(status);
    });
    return this.permits.conclude(permit, served.track(recovered)).then(() => result);
  }

  write(io: Io, { offset, stability, data }: Omit<Args<'WRITE'>, 'stateid'>): Eventually<Result<'WRITE'>> {
    if (offset + BigInt(data.length) > MAX_FILE_BYTES) throw new NfsError('FBIG');
    this.load.note('write', data.length);
    return this.permits.with(io, 'write', undefined, async (permit) => {
      const { served } = permit;
      const location = this.permits.locate(permit, offset);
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
      const count = await this.permits.conclude(permit, served.track(writing));
      if (io.requester.kind === 'client') this.byClient.of(permit.holder).writtenBytes += count;
      return { count, stability, verifier };
    });
  }

  /** COMMIT carries no stateid, and covers all that this server has of the file. */
  async commit(file: FileId): Promise<Result<'COMMIT'>> {
    const attachment = await this.permits.leased();
    await this.permits.conclude({ attachment }, this.replicator.commit(attachment, file));
    return { verifier: this.replicator.verifier };
  }
}
