/** Arguments that would work, for the operations that have too many for chance to get them all right. */
import { ALL_ONES, type Args, attributeMask, type OperationName, packAttributes, SHARE, type Stateid } from '@weft/nfs';
import type { Random } from '../soak/random.ts';
import { PLAIN_NAMES } from './inventor.ts';

/** What the client has. Only NFSv4.0 needs the last two. */
export interface Holding {
  readonly stateid: Stateid;
  readonly clientId?: bigint;
  readonly seqid?: number;
}

const OFFSETS = [0n, 0n, 100n, 65_530n];
const attributes = packAttributes({ mode: 0o666 });
const LAYOUT = { offset: 0n, length: ALL_ONES, type: 'files', ioMode: 'readWrite', reclaim: false } as const;
const BLOCKS = { offset: 0n, blockBytes: 512n, blocks: 2n, numberAt: 0n, firstNumber: 0, patternAt: 8n, pattern: 'p' };

function range({ stateid }: Holding, random: Random) {
  return { stateid, offset: random.pick(OFFSETS), length: 100n, count: 100, stability: 'unstable' } as const;
}

function copy({ stateid }: Holding) {
  return { stateid, sourceStateid: stateid, sourceOffset: 0n, offset: 131_072n, length: 0n };
}

export function opening(name: string, { clientId = 0n, seqid = 0 }: Partial<Holding> = {}): Args<'OPEN'> {
  const creation = { kind: 'unchecked', attributes } as const;
  return {
    seqid,
    access: SHARE.both,
    deny: 0,
    owner: { clientId, name: 'a' },
    creation,
    claim: { kind: 'name', name },
  };
}

export const SOUND: { readonly [Name in OperationName]?: (holding: Holding, random: Random) => Args<Name> } = {
  ALLOCATE: range,
  CLONE: copy,
  COPY: (holding) => ({ ...copy(holding), isConsecutive: true, isSynchronous: true, sourceServers: [] }),
  CREATE: (_, random) => ({ object: { kind: 'directory' }, name: random.pick(PLAIN_NAMES), attributes }),
  DEALLOCATE: range,
  GETATTR: () => ({ mask: attributeMask('size', 'acl', 'owner') }),
  LAYOUTCOMMIT: ({ stateid }) => ({
    ...LAYOUT,
    stateid,
    lastWriteOffset: 0n,
    modifyTime: undefined,
    update: { type: 'files', body: '' },
  }),
  LAYOUTGET: ({ stateid }) => ({ ...LAYOUT, stateid, signalAvailable: false, minLength: 0n, maxBytes: 4096 }),
  LAYOUTRETURN: ({ stateid }) => ({ ...LAYOUT, scope: { ...LAYOUT, stateid, kind: 'file', body: '' } }),
  LOCK: ({ stateid, clientId = 0n, seqid = 0 }, random) => ({
    ...range({ stateid }, random),
    type: random.pick(['read', 'write', 'blockingWrite'] as const),
    reclaim: false,
    locker: { kind: 'new', openSeqid: seqid, stateid, seqid: 0, owner: { clientId, name: 'a' } },
  }),
  OPEN: (holding, random) => opening(random.pick(PLAIN_NAMES), holding),
  OPEN_DOWNGRADE: ({ stateid, seqid = 0 }) => ({ stateid, seqid, access: SHARE.both, deny: 0 }),
  READ: range,
  READ_PLUS: range,
  WRITE: (holding, random) => ({ ...range(holding, random), data: Buffer.alloc(100, 'w') }),
  WRITE_SAME: ({ stateid }) => ({ stateid, stability: 'unstable', blocks: BLOCKS }),
};
