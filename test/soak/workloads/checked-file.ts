import { type File, UNIT_BYTES } from '../client/file.ts';
import { Violation } from '../findings.ts';
import type { Random } from '../random.ts';
import { BLOCK_BYTES, FileHistory } from './file-history.ts';
import { despiteFullDisks, type Stage } from './lanes.ts';

export const UNIT_BLOCKS = UNIT_BYTES / BLOCK_BYTES;

/** Reads and writes one file, through any client's open of it, and holds every answer against its history. */
export class CheckedFile {
  private static files = 0;
  readonly history = new FileHistory(++CheckedFile.files);

  constructor(
    readonly name: string,
    private readonly stage: Stage,
  ) {}

  write(file: File, first: number, count: number, random: Random): Promise<void> {
    const stability = random.pick(['unstable', 'unstable', 'unstable', 'dataSync', 'fileSync'] as const);
    const options = { stability, isDirect: !random.oneIn(5), lingerMs: random.oneIn(2) ? random.below(300) : 0 };
    return this.history.write(first, count, (data) =>
      despiteFullDisks(this.stage, () => file.write(first * BLOCK_BYTES, data, options)),
    );
  }

  async resize(file: File, blocks: number): Promise<void> {
    await this.history.resize(blocks, () => file.resize(blocks * BLOCK_BYTES));
    this.stage.findings.checked.add('truncations');
  }

  async checkUnit(file: File, unit: number, isDirect: boolean): Promise<void> {
    const since = this.history.acknowledged;
    const { data, from } = await file.read(unit * UNIT_BYTES, UNIT_BYTES, isDirect);
    this.judgeUnit(since, unit, data, `${file.client.name} from ${from}`);
  }

  /** Every stripe unit that has one of the blocks from `first` up to `end`. */
  async checkBlocks(file: File, first: number, end: number, isDirect: boolean): Promise<void> {
    for (let unit = Math.floor(first / UNIT_BLOCKS); unit * UNIT_BLOCKS < end; unit++)
      await this.checkUnit(file, unit, isDirect);
  }

  async checkAll(file: File, isDirect: boolean): Promise<void> {
    await this.checkSize(file);
    await this.checkBlocks(file, 0, this.history.blocks + 1, isDirect);
  }

  /** Resolves to the change attribute that came with the size. */
  async checkSize({ client, filehandle }: File): Promise<bigint> {
    const since = this.history.acknowledged;
    const { size, change = 0n } = await client.attributes(filehandle, 'size', 'change');
    this.require(this.history.faultInSize(since, Number(size)), client.name);
    this.stage.findings.checked.add('sizes');
    return change;
  }

  judgeUnit(since: number, unit: number, data: Buffer, reader: string): void {
    this.require(this.history.faultInRead(since, unit * UNIT_BLOCKS, UNIT_BLOCKS, data), reader);
  }

  require(fault: string | undefined, reader: string): void {
    if (fault) throw new Violation('data', `${this.name}, as read by ${reader}: ${fault}`);
  }
}
