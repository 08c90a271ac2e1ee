import { alone } from './alone.ts';
import { compare } from './compare.ts';
import { measureCreep } from './growth/creep.ts';
import { measureLargeFile } from './growth/large-file.ts';
import { measureManyFiles } from './growth/many-files.ts';
import { measureMuchState } from './growth/much-state.ts';
import { measurePressure } from './growth/pressure.ts';
import { LOADS } from './loads.ts';
import { type Options, type Part, parseOptions } from './options.ts';
import { MACHINE, type Report } from './report.ts';
import { countRoundTrips } from './round-trips.ts';
import { measureSecurity } from './security.ts';

const OTHER_PARTS: Record<Exclude<Part, keyof typeof LOADS>, (options: Options) => Promise<Report>> = {
  'round-trips': countRoundTrips,
  security: measureSecurity,
  'many-files': measureManyFiles,
  'much-state': measureMuchState,
  'large-file': measureLargeFile,
  pressure: measurePressure,
  creep: measureCreep,
};

const isLoad = (part: Part): part is keyof typeof LOADS => part in LOADS;

const options = parseOptions();
const figures: Partial<Record<Part, object>> = {};
if (!options.json) console.log(MACHINE);
for (const part of options.parts) {
  const report = await alone(() => (isLoad(part) ? compare(LOADS[part], options) : OTHER_PARTS[part](options)));
  figures[part] = report.figures;
  if (!options.json) console.log([`\n## ${part}`, ...report.tables].join('\n\n'));
}
if (options.json) console.log(JSON.stringify({ machine: MACHINE, options, ...figures }));
process.exit();
