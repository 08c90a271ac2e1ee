import { hasStatus } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import type { Bytes } from '@weft/xdr';
import type { Client } from '../client/client.ts';
import { File, UNIT_BYTES } from '../client/file.ts';
import { cloneRange, copyRange, editRange } from '../client/range-calls.ts';
import { Violation } from '../findings.ts';
import type { Random } from '../random.ts';
import { UNIT_BLOCKS } from './checked-file.ts';
import { BLOCK_BYTES } from './file-history.ts';
import { despiteFullDisks, type Stage, type Workload } from './lanes.ts';

const FILES = 3;
const BLOCKS = 14 * UNIT_BLOCKS;

/** A file, its open by the other client, and what it must hold. */
interface Subject {
  readonly name: string;
  readonly file: File;
  readonly read: File;
  content: Buffer;
}

/** One client copies, clones, reserves, punches and writes among a few files. After each step another reads the file back. */
export class Offloads implements Workload {
  private readonly subjects: Subject[] = [];
  private readonly random: Random;
  private serial = 0;

  private constructor(
    private readonly stage: Stage,
    private readonly root: Bytes,
    private readonly writer: Client,
  ) {
    this.random = stage.random.fork('offloads');
  }

  static async start(stage: Stage, root: Bytes, writer: Client): Promise<Offloads> {
    const offloads = new Offloads(stage, root, writer);
    while (offloads.subjects.length < FILES) offloads.subjects.push(await offloads.create());
    stage.lanes.add('the copier', 200, () => offloads.step());
    return offloads;
  }

  async verify(): Promise<void> {
    for (const subject of this.subjects) await this.check(subject);
  }

  fileIds(): Promise<bigint[]> {
    return Promise.all(this.subjects.map(({ file }) => file.fileId()));
  }

  private async step(): Promise<void> {
    const { random, subjects } = this;
    const [source, old] = random.shuffled(subjects) as [Subject, Subject];
    // It reads first, so that no loss is hidden by the next change.
    await this.check(old);
    const action = random.pick(['write', 'ALLOCATE', 'DEALLOCATE', 'COPY', 'COPY', 'CLONE', 'CLONE'] as const);
    const isCopy = (action === 'COPY' || action === 'CLONE') && source.content.length > 0;
    const target = isCopy && random.oneIn(2) ? await this.replace(old) : old;
    if (isCopy) await this.copy(source, target, action === 'CLONE');
    else await this.edit(target, action === 'ALLOCATE' || action === 'DEALLOCATE' ? action : 'write');
    await this.check(target);
  }

  private async edit(subject: Subject, action: 'write' | 'ALLOCATE' | 'DEALLOCATE'): Promise<void> {
    const { random, stage } = this;
    const { file } = subject;
    const offset = random.below(BLOCKS) * BLOCK_BYTES;
    const length = Math.min(random.between(1, 5 * UNIT_BLOCKS) * BLOCK_BYTES, BLOCKS * BLOCK_BYTES - offset);
    const data = Buffer.alloc(length, action === 'write' ? `<offload ${++this.serial}>` : 0);
    await despiteFullDisks(stage, () =>
      action === 'write'
        ? file.write(offset, data, { stability: 'unstable', isDirect: true, lingerMs: 0 })
        : editRange(file, action, offset, length),
    );
    if (action !== 'DEALLOCATE') extend(subject, offset + length);
    if (action !== 'ALLOCATE' && offset < subject.content.length) data.copy(subject.content, offset);
    if (action !== 'write') stage.findings.checked.add(`${action}s`);
  }

  /** Like `cp`, it copies where it cannot clone. */
  private async copy(source: Subject, target: Subject, clones: boolean): Promise<void> {
    const { random, stage } = this;
    const blocks = source.content.length / BLOCK_BYTES;
    const first = random.below(blocks);
    const count = random.between(1, clones ? Math.min(blocks - first, 2 * UNIT_BLOCKS) : blocks - first);
    const to = clones || random.oneIn(2) ? first : random.below(BLOCKS - count + 1);
    const range = { sourceOffset: first * BLOCK_BYTES, offset: to * BLOCK_BYTES, length: count * BLOCK_BYTES };
    const isCloned = clones && (await despiteFullDisks(stage, () => cloneRange(source.file, target.file, range)));
    if (!isCloned) await despiteFullDisks(stage, () => copyRange(source.file, target.file, range, random.oneIn(2)));
    extend(target, range.offset + range.length);
    source.content.copy(target.content, range.offset, range.sourceOffset, range.sourceOffset + range.length);
    stage.findings.checked.add(isCloned ? 'CLONEs' : 'COPYs');
  }

  private async check({ name, read, content }: Subject): Promise<void> {
    const isDirect = this.random.oneIn(2);
    const checkUnit = async (offset: number): Promise<void> => {
      const { data, from } = await read.read(offset, UNIT_BYTES, isDirect);
      if (!data.equals(content.subarray(offset, offset + UNIT_BYTES)))
        throw new Violation('data', `${name}, as read from ${from}, has the wrong ${data.length} bytes at ${offset}`);
    };
    await Promise.all(
      Array.from({ length: Math.floor(content.length / UNIT_BYTES) + 1 }, (_, unit) => checkUnit(unit * UNIT_BYTES)),
    );
  }

  /** An empty file can be moved to line up with its source. */
  private async replace(old: Subject): Promise<Subject> {
    await Promise.all([old.file.close(), old.read.close()]);
    await this.writer
      .call(op.PUTFH({ filehandle: this.root }), op.REMOVE(old))
      .catch((error) => (hasStatus(error, 'NOENT') ? [] : Promise.reject(error)));
    const subject = await this.create();
    this.subjects[this.subjects.indexOf(old)] = subject;
    return subject;
  }

  private async create(): Promise<Subject> {
    const { stage, writer } = this;
    const name = `offload-${++this.serial}`;
    const file = await despiteFullDisks(stage, () => File.create(writer, this.root, name));
    const reader = this.random.pick(stage.clients.filter((client) => client !== writer));
    return { name, file, read: await File.open(reader, file.filehandle), content: Buffer.of() };
  }
}

function extend(subject: Subject, size: number): void {
  if (size > subject.content.length) subject.content = Buffer.concat([subject.content], size);
}
