import { tmpdir } from 'node:os';
import { parseArgs } from 'node:util';

export const PHASES = ['write', 'read', 'randread', 'syncwrite', 'create', 'stat', 'remove'] as const;
export type Phase = (typeof PHASES)[number];

const USAGE = `Usage: npm run bench -- [options]

Runs one load against Weft and against NFS-Ganesha in alternating rounds, and prints medians.

  --rounds N            rounds for each server (5)
  --phases A,B          any of ${PHASES.join(', ')} (all)
  --size MIB            size of each client's file in the data phases (512)
  --seconds N           length of randread and syncwrite (2)
  --files N             files of each client in create, stat and remove (5000)
  --data-servers N      Weft's data servers (2)
  --data DIR            where both servers keep their files (${tmpdir()})
  --weft-flags='...'    more flags for weft up
  --node-flags='...'    flags for the node that runs weft up, such as --cpu-prof
  --json                prints every measurement as JSON`;

export type Options = ReturnType<typeof readOptions>;

/** Reads the command line. A mistake in it ends the process. */
export function parseOptions() {
  try {
    return readOptions();
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    process.exit(2);
  }
}

function readOptions() {
  const text = (initial: string) => ({ type: 'string', default: initial }) as const;
  const { values } = parseArgs({
    options: {
      rounds: text('5'),
      phases: text(PHASES.join()),
      size: text('512'),
      seconds: text('2'),
      files: text('5000'),
      'data-servers': text('2'),
      data: text(tmpdir()),
      'weft-flags': text(''),
      'node-flags': text(''),
      json: { type: 'boolean', default: false },
      help: { type: 'boolean' },
    },
  });
  if (values.help) {
    console.log(USAGE);
    process.exit(0);
  }

  const count = (flag: 'rounds' | 'size' | 'seconds' | 'files' | 'data-servers'): number => {
    if (!/^[1-9]\d*$/.test(values[flag])) throw new Error(`--${flag} takes a positive whole number`);
    return Number(values[flag]);
  };
  const chosen = values.phases.split(',');
  const unknown = chosen.find((name) => !PHASES.includes(name as Phase));
  if (unknown !== undefined) throw new Error(`there is no phase '${unknown}'`);

  return {
    rounds: count('rounds'),
    phases: PHASES.filter((phase) => chosen.includes(phase)),
    sizeMiB: count('size'),
    seconds: count('seconds'),
    files: count('files'),
    dataServers: count('data-servers'),
    data: values.data,
    weftFlags: values['weft-flags'].split(' ').filter(Boolean),
    nodeFlags: values['node-flags'].split(' ').filter(Boolean),
    json: values.json,
  };
}
