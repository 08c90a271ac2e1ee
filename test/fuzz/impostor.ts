import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import {
  ALL_ONES,
  type Args,
  compoundHeader,
  compoundReplyHeader,
  fileDevice,
  fileLayout,
  OPERATIONS,
  type Operation,
  type OperationName,
  packAttributes,
  type Result,
  STATUS_NUMBERS,
  toNetworkAddress,
} from '@weft/nfs';
import type { Endpoint } from '@weft/runtime';
import { bytesOfBuffer, type Codec, encode, fixedOpaque, opaque, Reader, struct, u32 } from '@weft/xdr';
import type { Inventor } from './inventor.ts';
import { marked, onRecords, words } from './wire.ts';

export const IMPOSTOR_FILE_BYTES = 4096;
export const IMPOSTOR_STATEID = { seqid: 1, other: 'impostor1234' };
const ID = 'sixteen bytes id';
const NAMES = new Map(
  Object.entries(OPERATIONS).map(([name, { number }]) => [number as number, name as OperationName]),
);
const STATUSES = Object.values(STATUS_NUMBERS);
/** A reply that is accepted, with no verifier. */
const ACCEPTED = words(0, 0, 0, 0);

const authenticator = struct({ flavor: u32, body: opaque() });
const callStart = struct({ numbers: fixedOpaque(24), credential: authenticator, verifier: authenticator });

type Answers = { readonly [Name in OperationName]?: (args: Args<Name>) => Result<Name> };

/** An NFS server with one file, which spoils the answer to an operation when it is told to. */
export class Impostor {
  /** The reply that it has spoilt since it was last told to. */
  spoilt: Buffer | undefined;
  private victim: OperationName | undefined;
  private isSpoiling = false;
  private readonly sockets = new Set<Socket>();
  private readonly server = createServer({ noDelay: true }, (socket) => {
    this.sockets.add(socket.on('close', () => this.sockets.delete(socket)));
    onRecords(socket, (record) => socket.write(marked(this.replyTo(record))));
  });

  private readonly answers: Answers = {
    EXCHANGE_ID: () => ({
      ...{ clientId: 1n, sequence: 1, flags: 0, protection: { kind: 'none' }, implementation: undefined },
      ...{ serverMinorId: 0n, serverMajorId: 'impostor', serverScope: 'weft impostor' },
    }),
    CREATE_SESSION: (args) => ({ ...args, sessionId: ID }),
    SEQUENCE: (args) => ({ ...args, targetHighestSlot: args.highestSlot, flags: 0 }),
    GETFH: () => ({ filehandle: 'a handle' }),
    GETATTR: () => packAttributes({ type: 'file', size: BigInt(IMPOSTOR_FILE_BYTES) }),
    OPEN: () => ({
      ...{ stateid: IMPOSTOR_STATEID, change: { atomic: true, before: 0n, after: 0n }, flags: 0, attributesSet: [] },
      delegation: { kind: 'none' },
    }),
    CLOSE: () => IMPOSTOR_STATEID,
    LAYOUTGET: () => {
      const layout = { deviceId: ID, unitAndFlags: 4096, firstStripe: 0, patternOffset: 0n, filehandles: [] };
      const content = { type: 'files', body: this.nested(fileLayout, layout) } as const;
      const segments = [{ offset: 0n, length: ALL_ONES, ioMode: 'read', content } as const];
      return { returnOnClose: true, stateid: IMPOSTOR_STATEID, segments };
    },
    GETDEVICEINFO: () => {
      const body = this.nested(fileDevice, { stripes: [0], servers: [[toNetworkAddress(this.endpoint)]] });
      return { device: { type: 'files', body }, notifications: [] };
    },
    LAYOUTRETURN: () => ({ stateid: undefined }),
    READ: (args) => contentAt(args),
    READ_PLUS: (args) => {
      const { eof, data } = contentAt(args);
      return { eof, segments: [{ kind: 'data', offset: args.offset, data }] };
    },
    WRITE: ({ data, stability }) => ({ count: data.length, stability, verifier: 'verifier' }),
    COMMIT: () => ({ verifier: 'verifier' }),
  };

  private constructor(private readonly inventor: Inventor) {}

  static async listen(host: string, inventor: Inventor): Promise<Impostor> {
    const impostor = new Impostor(inventor);
    await once(impostor.server.listen(0, host), 'listening');
    return impostor;
  }

  get endpoint(): Endpoint {
    const { address: host, port } = this.server.address() as AddressInfo;
    return { host, port };
  }

  spoil(name: OperationName | undefined): void {
    this.victim = name;
    this.spoilt = undefined;
  }

  close(): void {
    for (const socket of this.sockets) socket.resetAndDestroy();
    this.server.close();
  }

  private replyTo(record: Buffer): Buffer {
    const { random } = this.inventor;
    const reader = new Reader(record);
    callStart.decode(reader);
    const { tag, operations } = compoundHeader.decode(reader);
    const parts = [ACCEPTED, encode(compoundReplyHeader, { status: 'OK', tag, operations })];
    let isSpoilt = false;
    for (let index = 0; index < operations; index++) {
      const name = NAMES.get(reader.u32()) as OperationName;
      const { number, args, result }: Operation = OPERATIONS[name];
      const isVictim = name === this.victim;
      this.isSpoiling = isVictim && random.oneIn(2);
      const asked = args.decode(reader);
      const sound = this.answers[name]?.(asked as never);
      if (!isVictim) parts.push(words(number, 0), encode(result, sound));
      else {
        const isNestedSpoilt = /LAYOUTGET|GETDEVICEINFO/.test(name) && this.isSpoiling;
        const body = isNestedSpoilt ? encode(result, sound) : this.inventor.mutation(result, sound);
        parts.push(words(number, random.oneIn(8) ? random.pick(STATUSES) : 0), body);
        [isSpoilt, this.victim] = [true, undefined];
      }
    }
    // The xid and the direction stay: without them it is no reply, and the caller rightly waits for one.
    const rest = Buffer.concat(parts);
    const reply = Buffer.concat([
      record.subarray(0, 4),
      words(1),
      isSpoilt && random.oneIn(6) ? this.inventor.damaged(rest) : rest,
    ]);
    if (isSpoilt) this.spoilt = reply;
    return reply;
  }

  /** For a body that is opaque in its result. */
  private nested<T>(codec: Codec<T>, sound: T): string {
    return bytesOfBuffer(this.isSpoiling ? this.inventor.mutation(codec, sound) : encode(codec, sound));
  }
}

function contentAt({ offset, count }: Args<'READ'>): Result<'READ'> {
  const left = Math.max(0, IMPOSTOR_FILE_BYTES - Number(offset));
  return { eof: count >= left, data: Buffer.alloc(Math.min(count, left), 'i') };
}
