/** Clients of NFSv3 and NFSv4.0. Like hard mounts, they send a call again under its first xid until it is answered. */
import { randomInt } from 'node:crypto';
import { hasStatus, NfsError, OPEN_FLAGS, SHARE, type Stateid } from '@weft/nfs';
import { op, type Results, type Step, sendCompound } from '@weft/nfs-client';
import type { Args3, Procedure3, Result3 } from '@weft/nfs3';
import { sleep } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { call3 } from '../../support/nfs3.ts';
import { type MdsLink, RETRY_MS, ROOT } from './mds-link.ts';

/** A file in the root. */
export interface Named {
  readonly name: Bytes;
  readonly filehandle: Bytes;
}

export interface OlderClient {
  readonly name: string;
  /** Resolves when the bytes are durable. */
  write(file: Named, offset: bigint, data: Buffer): Promise<void>;
  read(file: Named, offset: bigint, count: number): Promise<Buffer>;
}

export class Version3Client implements OlderClient {
  readonly name = 'NFSv3';

  constructor(private readonly link: MdsLink) {}

  async write({ filehandle: handle }: Named, offset: bigint, data: Buffer): Promise<void> {
    for (;;) {
      const written = await this.call('WRITE', { handle, offset, count: data.length, stability: 'unstable', data });
      const { verifier } = await this.call('COMMIT', { handle, offset: 0n, count: 0 });
      if (written.count === data.length && verifier === written.verifier) return;
    }
  }

  async read({ filehandle: handle }: Named, offset: bigint, count: number): Promise<Buffer> {
    return (await this.call('READ', { handle, offset, count })).data;
  }

  private async call<Name extends Procedure3>(name: Name, args: Args3<Name>): Promise<Result3<Name>> {
    for (; ; await sleep(RETRY_MS)) {
      const header = { credential: ROOT, xid: randomInt(2 ** 32) };
      const outcome = await this.link.insist((connection) => call3(connection, name, args, header));
      if (outcome.status === 'OK') return outcome.result;
      if (outcome.status !== 'JUKEBOX') throw new NfsError(outcome.status as NfsError['status']);
    }
  }
}

/** It opens the file for each transfer, and begins again whenever the server has lost its state. */
export class Version40Client implements OlderClient {
  readonly name = 'NFSv4.0';
  private clientId: bigint | undefined;
  private boots = 0;
  private seqid = 0;

  constructor(private readonly link: MdsLink) {}

  async write(file: Named, offset: bigint, data: Buffer): Promise<void> {
    for (let count = 0; count < data.length; )
      ({ count } = await this.whileOpen(file, (stateid) => op.WRITE({ stateid, offset, stability: 'fileSync', data })));
  }

  async read(file: Named, offset: bigint, count: number): Promise<Buffer> {
    return (await this.whileOpen(file, (stateid) => op.READ({ stateid, offset, count }))).data;
  }

  private async whileOpen<R>(file: Named, step: (stateid: Stateid) => Step<R>): Promise<R> {
    for (;;) {
      try {
        const stateid = await this.open(file);
        try {
          return (await this.call(() => [op.PUTFH(file), step(stateid)] as const))[1];
        } finally {
          await this.call(() => [op.PUTFH(file), op.CLOSE({ stateid, seqid: ++this.seqid })]);
        }
      } catch (error) {
        if (!hasStatus(error, 'STALE_CLIENTID', 'STALE_STATEID', 'EXPIRED')) throw error;
        this.clientId = undefined;
      }
    }
  }

  private async open(file: Named): Promise<Stateid> {
    this.clientId ??= await this.identify();
    const request = {
      access: SHARE.both,
      deny: SHARE.none,
      owner: { clientId: this.clientId, name: 'owner' },
      creation: undefined,
    };
    const claim = { kind: 'name', name: file.name } as const;
    const [, { stateid, flags }] = await this.call(
      () => [op.PUTROOTFH(), op.OPEN({ ...request, claim, seqid: ++this.seqid })] as const,
    );
    if (!(flags & OPEN_FLAGS.mustConfirm)) return stateid;
    return (await this.call(() => [op.PUTFH(file), op.OPEN_CONFIRM({ stateid, seqid: ++this.seqid })] as const))[1];
  }

  private async identify(): Promise<bigint> {
    const identity = { owner: this.name, verifier: String(++this.boots).padStart(8) };
    const callbacks = { callbackProgram: 0, callbackAddress: { netid: 'tcp', address: '0.0.0.0.0.0' }, ident: 0 };
    const [proposal] = await this.call(() => [op.SETCLIENTID({ ...identity, ...callbacks })] as const);
    await this.call(() => [op.SETCLIENTID_CONFIRM(proposal)]);
    return proposal.clientId;
  }

  /** The steps are made anew after DELAY and GRACE, which use up a sequence number. */
  private async call<const Steps extends readonly Step[]>(make: () => Steps): Promise<Results<Steps>> {
    for (; ; await sleep(RETRY_MS)) {
      const [steps, envelope] = [make(), { minorVersion: 0, credential: ROOT, xid: randomInt(2 ** 32) }];
      try {
        return await this.link.insist((connection) => sendCompound(connection, envelope, steps));
      } catch (error) {
        if (!hasStatus(error, 'DELAY', 'GRACE')) throw error;
      }
    }
  }
}
