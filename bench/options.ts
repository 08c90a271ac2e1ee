import { tmpdir } from 'node:os';
import { parseArgs } from 'node:util';

export const PHASES = ['write', 'read', 'randread', 'syncwrite', 'create', 'stat', 'remove'] as const;
export type Phase = (typeof PHASES)[number];

const PARTS = {
  speed: 'every phase, against NFS-Ganesha',
  serial: 'the same with one call in flight',
  cold: 'reads that miss the page cache',
  'through-mds': 'I/O without layouts',
  production: 'every phase, with separate services, etcd and two copies',
  'small-files': 'files of 4 to 64 KiB',
  'round-trips': 'the calls that Linux makes for tar, ls, git and rm',
  security: 'the cost of TLS, and of each flavour of Kerberos',
  'many-files': 'costs with 200,000 files, and with 2,000,000',
  'much-state': 'costs with many clients, opens and locks, and with ten times as many',
  'large-file': 'costs in a file of 1 GiB, and in one of 10 GiB',
  pressure: 'latency and memory beside clients that flood, or that stop reading',
  creep: 'memory and descriptors during a long mixed load',
};
export type Part = keyof typeof PARTS;

const USAGE = `Usage: npm run bench -- [options]

Measures Weft, in the first seven parts beside NFS-Ganesha, and prints tables.

  --parts A,B           any of those below, or all (speed)
  --rounds N            rounds for each server (5)
  --phases A,B          any of ${PHASES.join(', ')} (all)
  --size MIB            size of each client's file in the data phases (512)
  --seconds N           length of randread, syncwrite and the phases of security (2)
  --files N             files of each client in create, stat and remove (5000)
  --minutes N           length of creep (20)
  --data-servers N      Weft's data servers (2)
  --data DIR            where both servers keep their files (${tmpdir()})
  --weft-flags='...'    more flags for weft up
  --node-flags='...'    flags for the node that runs weft up, such as --cpu-prof
  --against FILE        another build's weft.cjs, to take Ganesha's place in the first six parts
  --json                prints every measurement as JSON

${Object.entries(PARTS)
  .map(([name, about]) => `  ${name.padEnd(22)}${about}`)
  .join('\n')}`;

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
      parts: text('speed'),
      minutes: text('20'),
      rounds: text('5'),
      phases: text(PHASES.join()),
      size: text('512'),
      seconds: text('2'),
      files: text('5000'),
      'data-servers': text('2'),
      data: text(tmpdir()),
      'weft-flags': text(''),
      'node-flags': text(''),
      against: text(''),
      json: { type: 'boolean', default: false },
      help: { type: 'boolean' },
    },
  });
  if (values.help) {
    console.log(USAGE);
    process.exit(0);
  }

  const count = (flag: 'rounds' | 'size' | 'seconds' | 'files' | 'minutes' | 'data-servers'): number => {
    if (!/^[1-9]\d*$/.test(values[flag])) throw new Error(`--${flag} takes a positive whole number`);
    return Number(values[flag]);
  };
  const among = <Name extends string>(known: readonly Name[], kind: string, list: string): Name[] => {
    const chosen = list === 'all' ? known : list.split(',');
    const unknown = chosen.find((name) => !known.includes(name as Name));
    if (unknown !== undefined) throw new Error(`there is no ${kind} '${unknown}'`);
    return known.filter((name) => chosen.includes(name));
  };

  return {
    rounds: count('rounds'),
    parts: among(Object.keys(PARTS) as Part[], 'part', values.parts),
    phases: among(PHASES, 'phase', values.phases),
    minutes: count('minutes'),
    sizeMiB: count('size'),
    seconds: count('seconds'),
    files: count('files'),
    dataServers: count('data-servers'),
    data: values.data,
    weftFlags: values['weft-flags'].split(' ').filter(Boolean),
    nodeFlags: values['node-flags'].split(' ').filter(Boolean),
    against: values.against,
    json: values.json,
  };
}
