import { attributeMask, hasStatus, packAttributes, type Status, unpackAttributes, ZERO_VERIFIER } from '@weft/nfs';
import { op, type Step } from '@weft/nfs-client';
import { defined } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { Client } from '../client/client.ts';
import { File } from '../client/file.ts';
import { Violation } from '../findings.ts';
import type { Random } from '../random.ts';
import { CheckedFile, UNIT_BLOCKS } from './checked-file.ts';
import { despiteFullDisks, type Stage, type Workload } from './lanes.ts';

const MOST_NAMES = 30;

/** A directory when it has no content. */
interface Node {
  readonly filehandle: Bytes;
  readonly fileId: bigint;
  readonly content?: CheckedFile;
}

interface Name {
  readonly directory: Bytes;
  readonly name: Bytes;
  readonly node: Node;
}

/** One client makes, links, renames and removes names in two directories. Another lists them and reads the files. */
export class Names implements Workload {
  private readonly names = new Set<Name>();
  private readonly random: Random;
  private serial = 0;

  private constructor(
    private readonly stage: Stage,
    private readonly writer: Client,
    private readonly directories: readonly Bytes[],
  ) {
    this.random = stage.random.fork(`names of ${writer.name}`);
  }

  static async start(stage: Stage, root: Bytes, writer: Client): Promise<Names> {
    const directories: Bytes[] = [];
    for (const side of ['left', 'right']) {
      const [, , made] = await writer.call(op.PUTFH({ filehandle: root }), mkdir(`${writer.name}-${side}`), op.GETFH());
      directories.push(made.filehandle);
    }
    const names = new Names(stage, writer, directories);
    stage.lanes.add(`the names of ${writer.name}`, 150, () => names.step());
    return names;
  }

  async verify(): Promise<void> {
    await this.checkListings();
    for (const { node } of this.names) await this.checkContent(node);
  }

  async fileIds(): Promise<bigint[]> {
    return [...this.names].map(({ node }) => node.fileId);
  }

  private async step(): Promise<void> {
    const { random, names } = this;
    const choice = random.below(10);
    if (names.size < 4 || (choice < 4 && names.size < MOST_NAMES)) await this.create(choice !== 0);
    else {
      const old = random.pick([...names]);
      await this.checkContent(old.node);
      if (choice === 4 && old.node.content) await this.link(old);
      else if (choice === 5 || choice === 6) await this.rename(old);
      else await this.remove(old);
    }
    this.stage.findings.checked.add('changes of names');
    await this.checkListings();
  }

  private async create(isFile: boolean): Promise<void> {
    const { writer, stage, random } = this;
    const { directory, name } = this.newPlace();
    let content: CheckedFile | undefined;
    if (isFile) {
      const file = await despiteFullDisks(stage, () => File.create(writer, directory, name));
      content = new CheckedFile(`${writer.name}'s file ${name}`, stage);
      await content.write(file, random.below(UNIT_BLOCKS), random.between(1, 2 * UNIT_BLOCKS), random);
      await file.close();
    } else await this.change('EXIST', op.PUTFH({ filehandle: directory }), mkdir(name));

    const lookUp = [op.PUTFH({ filehandle: directory }), op.LOOKUP({ name })] as const;
    const [, , { filehandle }, packed] = await writer
      .call(...lookUp, op.GETFH(), op.GETATTR({ mask: attributeMask('fileId') }))
      .catch((error) => Promise.reject(hasStatus(error, 'NOENT') ? this.violation(`${name} is lost`) : error));
    const fileId = defined(unpackAttributes(packed).fileId, 'the file id');
    this.names.add({ directory, name, node: { filehandle, fileId, content } });
  }

  private async link({ node }: Name): Promise<void> {
    const { directory, name } = this.newPlace();
    await this.change('EXIST', op.PUTFH(node), op.SAVEFH(), op.PUTFH({ filehandle: directory }), op.LINK({ name }));
    this.names.add({ directory, name, node });
  }

  /** A file sometimes takes the name of another. */
  private async rename(old: Name): Promise<void> {
    const other = this.random.pick([...this.names]);
    const replaces = old.node.content && other.node.content && other.node !== old.node && this.random.oneIn(2);
    const { directory, name } = replaces ? other : this.newPlace();
    if (replaces) await this.checkContent(other.node);
    const places = [op.PUTFH({ filehandle: old.directory }), op.SAVEFH(), op.PUTFH({ filehandle: directory })];
    await this.change('NOENT', ...places, op.RENAME({ from: old.name, to: name }));
    if (replaces) this.names.delete(other);
    this.names.delete(old);
    this.names.add({ directory, name, node: old.node });
  }

  private async remove(old: Name): Promise<void> {
    await this.change('NOENT', op.PUTFH({ filehandle: old.directory }), op.REMOVE(old));
    this.names.delete(old);
  }

  /** `ifDone` is what a new metadata server says when the old one had made the change, and died before it answered. */
  private async change(ifDone: Status, ...steps: Step[]): Promise<void> {
    await despiteFullDisks(this.stage, () =>
      this.writer.withSession((session, isRepeat) =>
        session.call(...steps).catch((error) => (isRepeat && hasStatus(error, ifDone) ? [] : Promise.reject(error))),
      ),
    );
  }

  private async checkListings(): Promise<void> {
    const mask = attributeMask('fileId');
    const list = op.READDIR({ cookie: 0n, verifier: ZERO_VERIFIER, maxNameBytes: 65_536, maxBytes: 65_536, mask });
    for (const directory of this.directories) {
      const [, { entries }] = await this.reader().call(op.PUTFH({ filehandle: directory }), list);
      const found = entries.map(({ name, attributes }) => `${name}=${unpackAttributes(attributes).fileId}`);
      const expected = [...this.names]
        .filter((each) => each.directory === directory)
        .map(({ name, node }) => `${name}=${node.fileId}`);
      if (found.sort().join() !== expected.sort().join()) {
        const only = (a: string[], b: string[]): string => a.filter((each) => !b.includes(each)).join(' ') || 'nothing';
        throw this.violation(`a listing lacks ${only(expected, found)}, and has ${only(found, expected)} too many`);
      }
      this.stage.findings.checked.add('listings');
    }
  }

  private async checkContent({ filehandle, content }: Node): Promise<void> {
    if (!content) return;
    const file = await File.open(this.reader(), filehandle);
    await content.checkAll(file, this.random.oneIn(2));
    await file.close();
  }

  private reader(): Client {
    return this.random.pick(this.stage.clients.filter((client) => client !== this.writer));
  }

  private newPlace(): { directory: Bytes; name: Bytes } {
    return { directory: this.random.pick(this.directories), name: `name-${++this.serial}` };
  }

  private violation(what: string): Violation {
    return new Violation('names', `among the names of ${this.writer.name}, ${what}`);
  }
}

function mkdir(name: Bytes) {
  return op.CREATE({ object: { kind: 'directory' }, name, attributes: packAttributes({ mode: 0o755 }) });
}
