import type { Bytes } from '@weft/xdr';
import type { Client } from '../client/client.ts';
import { File } from '../client/file.ts';
import { CheckedFile, UNIT_BLOCKS } from './checked-file.ts';
import type { Stage, Workload } from './lanes.ts';
import { readWithOldLayouts } from './old-layouts.ts';

const UNITS = 6;
/** No read reaches the end, for which a data server would have to ask the metadata server. */
const BLOCKS = (UNITS + 1) * UNIT_BLOCKS;

/**
 * One file in which each stripe unit has a writer of its own. None waits for another slot, so a new primary has new
 * data within moments, while the old one may still be asked.
 */
export async function startRegisters(stage: Stage, root: Bytes, reader: Client): Promise<Workload> {
  const read = await File.create(reader, root, 'registers');
  const writers = stage.clients.filter((client) => client !== reader);
  const units = Array.from({ length: UNITS }, (_, unit) => new CheckedFile(`register ${unit}`, stage));
  for (const checked of units) await checked.resize(read, BLOCKS);
  for (const [unit, checked] of units.entries()) {
    const random = stage.random.fork(checked.name);
    const file = await File.open(random.pick(writers), read.filehandle);
    stage.lanes.add(`the writer of ${checked.name}`, 400, () => checked.write(file, unit * UNIT_BLOCKS, 1, random));
  }
  readWithOldLayouts(stage, read, units, 200);
  return {
    async verify() {
      for (const [unit, checked] of units.entries()) await checked.checkUnit(read, unit, true);
    },
    fileIds: async () => [await read.fileId()],
  };
}
