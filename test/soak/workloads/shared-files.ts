import type { Bytes } from '@weft/xdr';
import type { Client } from '../client/client.ts';
import { File } from '../client/file.ts';
import type { Random } from '../random.ts';
import { CheckedFile, UNIT_BLOCKS } from './checked-file.ts';
import { despiteFullDisks, type Stage, type Workload } from './lanes.ts';
import { readWithOldLayouts } from './old-layouts.ts';

/** More than there are slots, so that some components have two units. */
const UNITS = 16;
const BLOCKS = UNITS * UNIT_BLOCKS;

/** A file that one client keeps changing and that the others keep reading. It stays open throughout. */
export async function startSharedFile(stage: Stage, root: Bytes, writer: Client): Promise<Workload> {
  const name = `shared-${writer.name}`;
  const random = stage.random.fork(name);
  const checked = new CheckedFile(name, stage);
  const written = await File.create(writer, root, name);
  const others = stage.clients.filter((client) => client !== writer);
  const read = await Promise.all(others.map((client) => File.open(client, written.filehandle)));

  stage.lanes.add(`the writer of ${name}`, 80, () => change(checked, written, random));
  for (const file of read) {
    const own = random.fork(file.client.name);
    let lastChange = 0n;
    stage.lanes.add(`${file.client.name}'s reader of ${name}`, 200, async () => {
      if (!own.oneIn(4)) return checked.checkUnit(file, own.below(UNITS), !own.oneIn(4));
      const change = await checked.checkSize(file);
      checked.require(change < lastChange ? 'the change attribute went back' : undefined, file.client.name);
      lastChange = change;
    });
  }
  const laggard = await File.open(random.pick(others), written.filehandle);
  readWithOldLayouts(stage, laggard, Array(UNITS).fill(checked), 1000);

  return {
    async verify() {
      for (const [index, file] of read.entries()) await checked.checkAll(file, index === 0);
    },
    fileIds: () => written.fileId().then((id) => [id]),
  };
}

/** It reads first, so that no loss is hidden by the next write. */
async function change(checked: CheckedFile, file: File, random: Random): Promise<void> {
  const { blocks } = checked.history;
  if (random.oneIn(25)) {
    const kept = random.below(BLOCKS);
    await checked.checkBlocks(file, kept, blocks, true);
    return checked.resize(file, kept);
  }
  const count = random.between(1, 2 * UNIT_BLOCKS);
  const first = random.below(BLOCKS - count + 1);
  await checked.checkBlocks(file, first, first + count, true);
  await checked.write(file, first, count, random);
}

/** Writes that are never committed or repeated. The file may hold any of them, but all its copies must agree. */
export async function startScribbler(stage: Stage, root: Bytes, client: Client): Promise<Workload> {
  const random = stage.random.fork('scribbler');
  const file = await File.create(client, root, 'scribbles');
  let count = 0;
  stage.lanes.add('the scribbler', 100, async () => {
    const offset = random.below(64 * UNITS) * 4096 * 8 + random.below(4096);
    await despiteFullDisks(stage, () => file.scribble(offset, Buffer.alloc(random.between(1, 200), `${count++} `)));
  });
  return { async verify() {}, fileIds: () => file.fileId().then((id) => [id]) };
}
