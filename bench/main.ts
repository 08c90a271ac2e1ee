import { Scope } from '../test/support/scope.ts';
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

const OTHER_PARTS: Record<Exclude<Part, keyof typeof LOADS>, (options: Options) => Promise<Report>> = {
  'round-trips': countRoundTrips,
  'many-files': measureManyFiles,
  'much-state': measureMuchState,
  'large-file': measureLargeFile,
  pressure: measurePressure,
  creep: measureCreep,
};

const isLoad = (part: Part): part is keyof typeof LOADS => part in LOADS;

const options = parseOptions();
const interrupted = new Promise<never>((_, reject) => {
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => reject(new Error(`Stopped by ${signal}`)));
});

const figures: Partial<Record<Part, object>> = {};
if (!options.json) console.log(MACHINE);
for (const part of options.parts) {
  const report = await Scope.around((scope) => {
    const measuring = isLoad(part) ? compare(LOADS[part], options) : OTHER_PARTS[part](options);
    return Promise.race([measuring, interrupted]).catch((error) =>
      console.error(`${scope.logTails()}\n${error.stack}`),
    );
  });
  if (!report) process.exit(1);
  figures[part] = report.figures;
  if (!options.json) console.log(['', `## ${part}`, ...report.tables].join('\n\n').slice(1));
}
if (options.json) console.log(JSON.stringify({ machine: MACHINE, options, ...figures }));
process.exit();
