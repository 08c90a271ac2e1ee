/** The operations of NFSv4.2 that change a file. Each can be done twice, and is durable when it resolves. */
import { hasStatus } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import type { File } from './file.ts';

export async function editRange(
  file: File,
  name: 'ALLOCATE' | 'DEALLOCATE',
  offset: number,
  length: number,
): Promise<void> {
  const range = { offset: BigInt(offset), length: BigInt(length) };
  await file.client.withSession((session) =>
    session.call(op.PUTFH(file), op[name]({ stateid: file.stateid, ...range })),
  );
}

export interface CopiedRange {
  readonly sourceOffset: number;
  readonly offset: number;
  readonly length: number;
}

function argumentsOf(source: File, target: File, { sourceOffset, offset, length }: CopiedRange, done = 0) {
  return {
    ...{ sourceStateid: source.stateid, stateid: target.stateid },
    ...{ sourceOffset: BigInt(sourceOffset + done), offset: BigInt(offset + done), length: BigInt(length - done) },
  };
}

/** It goes on after a short count. */
export async function copyRange(source: File, target: File, range: CopiedRange, isConsecutive: boolean): Promise<void> {
  const manner = { isConsecutive, isSynchronous: false, sourceServers: [] };
  for (let done = 0; done < range.length; ) {
    const [, , , { outcome }] = await target.client.withSession((session) =>
      session.call(
        op.PUTFH(source),
        op.SAVEFH(),
        op.PUTFH(target),
        op.COPY({ ...argumentsOf(source, target, range, done), ...manner }),
      ),
    );
    if (outcome.count === 0n) throw new Error('a COPY copied nothing');
    done += Number(outcome.count);
  }
}

/** False when it was refused. After a lost session an earlier try may have taken effect even so. */
export function cloneRange(source: File, target: File, range: CopiedRange): Promise<boolean> {
  return target.client
    .withSession((session) =>
      session.call(op.PUTFH(source), op.SAVEFH(), op.PUTFH(target), op.CLONE(argumentsOf(source, target, range))),
    )
    .then(
      () => true,
      (error) => (hasStatus(error, 'INVAL', 'NOTSUPP') ? false : Promise.reject(error)),
    );
}
