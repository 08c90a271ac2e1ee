import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { REPOSITORY } from '../../test/support/cluster.ts';
import { EVERY_KERNEL } from '../../test/support/guest.ts';
import { SCENARIOS } from './scenarios.ts';

const USAGE = `Usage: npm run bench:pauses -- [options] [SCENARIO ...]

Makes a new cluster fail under a Linux client, and prints the longest gap that the client saw. By default in every scenario.

  --kernels A,B         any of ${EVERY_KERNEL.join(', ')} (6.12)
  --rounds N            rounds of each scenario (1)
  --limit SECONDS       how long to wait for a stalled client (120)
  --rules               loads docs/client.nft on the client
  --mount-options A,B   for mount -o
  --client-script '...' runs on the client before it mounts
  --mds-flags='...'     more flags for weft mds
  --logs                prints the end of every server's log, and of the client's, after each round
  --json                prints every measurement as JSON

${Object.entries(SCENARIOS)
  .map(([name, { about }]) => `  ${name.padEnd(22)}${about}`)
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
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      kernels: { type: 'string', default: '6.12' },
      rounds: { type: 'string', default: '1' },
      limit: { type: 'string', default: '120' },
      rules: { type: 'boolean' },
      'mount-options': { type: 'string', default: '' },
      'client-script': { type: 'string', default: '' },
      'mds-flags': { type: 'string', default: '' },
      logs: { type: 'boolean', default: false },
      json: { type: 'boolean', default: false },
      help: { type: 'boolean' },
    },
  });
  if (values.help) {
    console.log(USAGE);
    process.exit(0);
  }

  const count = (flag: 'rounds' | 'limit'): number => {
    if (!/^[1-9]\d*$/.test(values[flag])) throw new Error(`--${flag} takes a positive whole number`);
    return Number(values[flag]);
  };
  const among = (known: string[], kind: string, chosen: string[]): string[] => {
    const unknown = chosen.find((name) => !known.includes(name));
    if (unknown !== undefined) throw new Error(`there is no ${kind} '${unknown}'`);
    return chosen.length > 0 ? chosen : known;
  };
  const loadRules = values.rules ? `nft -f '${join(REPOSITORY, 'docs/client.nft')}'` : '';

  return {
    scenarios: among(Object.keys(SCENARIOS), 'scenario', positionals),
    kernels: among(EVERY_KERNEL, 'kernel', values.kernels.split(',')),
    rounds: count('rounds'),
    limitSeconds: count('limit'),
    mountOptions: values['mount-options'],
    clientScript: `${loadRules}\n${values['client-script']}`,
    mdsFlags: values['mds-flags'].split(' ').filter(Boolean),
    logs: values.logs,
    json: values.json,
  };
}
