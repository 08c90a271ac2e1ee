import { once } from 'node:events';
import { connect as connectSocket } from 'node:net';
import { ATTRIBUTE_CODECS, bitmapOf, NfsError, OPERATIONS, type Operation, packAttributes, SHARE } from '@weft/nfs';
import { op, Session, type Step, sendCompound } from '@weft/nfs-client';
import { LOCK_MANAGER, MOUNT, NFS3, STATUS_MONITOR } from '@weft/nfs3';
import { MAX_RECORD_BYTES, NoReply, type Protocol, RpcRefusal } from '@weft/rpc';
import { type Endpoint, ignore, resolvesWithin } from '@weft/runtime';
import { type Bytes, bytesOfBuffer, type Codec, XdrError } from '@weft/xdr';
import type { Tally } from '../soak/findings.ts';
import type { Random } from '../soak/random.ts';
import { Inventor, Lore } from './inventor.ts';

const USER = { uid: 1000, gid: 1000, groups: [] };
const CALLS_A_SESSION = 400;
const PROTOCOLS: readonly Protocol[] = [NFS3, NFS3, NFS3, LOCK_MANAGER, LOCK_MANAGER, MOUNT, STATUS_MONITOR];
const RAW: Codec<unknown> = { encode: (writer, bytes) => writer.bytes(bytesOfBuffer(bytes as Buffer)), decode: ignore };
const LAST_FRAGMENT = 2 ** 31;

/** One client that sends made-up calls, one at a time, in a directory of its own. */
export class Fuzzer {
  private lore = new Lore();
  private session: Session | undefined;
  private calls = 0;

  constructor(
    private readonly random: Random,
    private readonly server: Endpoint,
    private readonly directory: Bytes,
    private readonly outcomes: Tally,
    private readonly patienceMs: number,
  ) {}

  /** Rejects when the server has not dealt with the call as it must. */
  async sendOne(): Promise<void> {
    const { random } = this;
    const session = this.session && ++this.calls % CALLS_A_SESSION !== 0 ? this.session : await this.begin();
    const sent: string[] = [];
    const call = random.oneIn(50)
      ? this.record(sent)
      : random.oneIn(3)
        ? this.procedure(session, sent)
        : this.compound(session, sent);
    const outcome = call.catch((error) => {
      if (error instanceof NfsError) return error.status;
      if (error instanceof RpcRefusal) return 'refused by RPC';
      // Damage can turn a call into another, whose result is then not the one expected.
      if (error instanceof XdrError) return 'another result';
      throw new Error(`${error instanceof NoReply ? 'the connection closed' : error} after ${sent}`);
    });
    if (!(await resolvesWithin(outcome, this.patienceMs))) throw new Error(`no answer to ${sent}`);
    const status = await outcome;
    if (status === 'SERVERFAULT') throw new Error(`SERVERFAULT for ${sent}`);
    if (status === 'BADSESSION') this.close();
    this.outcomes.add(status);
  }

  close(): void {
    this.session?.connection.close();
    this.session = undefined;
  }

  /** Starts as a new client that has a file open, in place of one that may have ruined its own files. */
  private async begin(): Promise<Session> {
    const { random } = this;
    this.close();
    const owner = `fuzzer ${random.below(2 ** 32)}`;
    const session = await Session.open(this.server, {
      owner,
      credential: USER,
      reservedPort: false,
      minorVersion: random.between(1, 2),
    });
    await session.call(op.RECLAIM_COMPLETE({ oneFileSystem: false }));
    const attributes = packAttributes({ mode: 0o777 });
    const folder = op.CREATE({ object: { kind: 'directory' }, name: owner, attributes });
    const how = { creation: { kind: 'unchecked', attributes }, claim: { kind: 'name', name: 'a' } } as const;
    const open = op.OPEN({
      seqid: 0,
      access: SHARE.both,
      deny: SHARE.none,
      owner: { clientId: 0n, name: 'a' },
      ...how,
    });
    this.lore = new Lore();
    this.lore.learn(await session.call(op.PUTFH({ filehandle: this.directory }), folder, op.GETFH(), open, op.GETFH()));
    const callbacks = { callbackProgram: 0, callbackAddress: { netid: '', address: '' }, ident: 0 };
    const older = { minorVersion: 0, credential: USER };
    const [proposal] = await sendCompound(session.connection, older, [
      op.SETCLIENTID({ owner: `${owner} 4.0`, verifier: 'one boot', ...callbacks }),
    ]);
    await sendCompound(session.connection, older, [op.SETCLIENTID_CONFIRM(proposal)]);
    this.lore.learn(proposal);
    this.session = session;
    return session;
  }

  private async compound(session: Session, sent: string[]): Promise<string> {
    const { random, lore } = this;
    const [name, operation] = random.pick(Object.entries<Operation>(OPERATIONS));
    const isSessionless = random.oneIn(4);
    const [saved, current] = [random.pick(lore.handles), random.pick(lore.handles)];
    const args = this.argsOf(operation.args, sent, `${isSessionless ? '4.0' : 'session'} ${name}`);
    const made = { operation: { ...operation, args: RAW }, args };
    const steps: Step[] = [op.PUTFH({ filehandle: saved }), op.SAVEFH(), op.PUTFH({ filehandle: current }), made];
    if (['CREATE', 'OPEN', 'OPENATTR'].includes(name)) steps.push(op.GETFH());
    lore.learn(
      await (isSessionless
        ? sendCompound(session.connection, { minorVersion: 0, credential: USER }, steps)
        : session.call(...steps)),
    );
    return 'OK';
  }

  private async procedure({ connection }: Session, sent: string[]): Promise<string> {
    const { number: program, version, procedures } = this.random.pick(PROTOCOLS);
    const [name, procedure] = this.random.pick(Object.entries(procedures));
    const args = this.argsOf(procedure.args, sent, `${program} ${name}`);
    const result = await connection.call({
      ...{ program, version, procedure: procedure.number, credential: USER },
      encodeArgs: (writer) => RAW.encode(writer, args),
      decodeResult: (reader) => procedure.result.decode(reader) as { status?: string; kind?: string } | undefined,
    });
    if (program === NFS3.number) this.lore.learn(result);
    return result?.status ?? result?.kind ?? 'OK';
  }

  /** A record that is too long must be refused at its mark, and any other whole one be answered or end its connection. */
  private async record(sent: string[]): Promise<string> {
    const { random } = this;
    const inventor = new Inventor(random, this.lore);
    const words = [1, 0, 2, random.pick(PROTOCOLS).number, random.between(1, 4), 1, 0, 0, 0, 0, 0, 1, 1, 53];
    words[random.between(2, words.length - 1)] = inventor.u32();
    const body = words.slice(0, random.oneIn(3) ? random.below(words.length) : undefined);
    const isTooLong = random.oneIn(5);
    const mark = isTooLong ? random.between(MAX_RECORD_BYTES + 1, LAST_FRAGMENT - 1) : LAST_FRAGMENT + 4 * body.length;
    const record = Buffer.alloc(4 + (isTooLong ? 0 : 4 * body.length));
    for (let at = 0; at < record.length; at += 4) record.writeUInt32BE([mark, ...body][at / 4] ?? 0, at);
    sent.push(`the record ${record.toString('hex')}`);
    const socket = connectSocket(this.server);
    await once(socket, 'connect');
    socket.on('error', ignore).write(record);
    return new Promise<string>((resolve) => {
      socket.on('data', () => resolve('record answered')).on('close', () => resolve('record refused'));
    }).finally(() => socket.resetAndDestroy());
  }

  private argsOf(codec: Codec<unknown>, sent: string[], title: string): Buffer {
    const inventor = new Inventor(this.random, this.lore);
    const args = inventor.encoded(codec, this.withAttributes(inventor, inventor.invent(codec)));
    sent.push(`${title} ${args.toString('hex')}`);
    return args;
  }

  /** Attributes are opaque to XDR, and are made up by their own types. */
  private withAttributes(inventor: Inventor, value: unknown): unknown {
    if (typeof value !== 'object' || value === null || Buffer.isBuffer(value) || Array.isArray(value)) return value;
    if (!('mask' in value))
      return Object.fromEntries(
        Object.entries(value).map(([name, part]) => [name, this.withAttributes(inventor, part)]),
      );
    const chosen = [
      ...new Set(Array.from({ length: this.random.below(3) }, () => this.random.pick(ATTRIBUTE_CODECS))),
    ].sort(([a], [b]) => a - b);
    const values = chosen.map(([, codec]) => bytesOfBuffer(inventor.encoded(codec, inventor.invent(codec))));
    return { ...value, mask: bitmapOf(chosen.map(([number]) => number)), values: values.join('') };
  }
}
