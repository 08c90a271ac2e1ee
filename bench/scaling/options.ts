import { parseArgs } from 'node:util';

export const PARTS = ['throughput', 'moves', 'model', 'copies'] as const;

/** Every data server knows every other, and Linux by default has room for 1,024 neighbours in all namespaces together. */
const MOST_SERVERS = 24;

const USAGE = `Usage: npm run bench:scaling -- [options]

Measures how throughput grows with data servers, what a move costs clients, where scaling would end, and COPY.

  --parts A,B            any of ${PARTS.join(', ')} (all)
  --servers N,N          the sizes that the cluster grows through; moves and copies use the last (1,2,4,6)
  --link MBIT            the rate of each data server's link (400)
  --size MIB             the size of each of four clients' files (240, which is one stripe unit in each slot)
  --model-servers N,N    the sizes that the model is fitted to (5,10,20)
  --model-clients N      the clients that it is measured with (250)
  --json                 prints every measurement as JSON`;

export type Options = ReturnType<typeof readOptions>;

/** Reads the command line. A mistake in it ends the process. */
export function parseOptions(): Options {
  try {
    return readOptions();
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    process.exit(2);
  }
}

function readOptions() {
  const { values } = parseArgs({
    options: {
      parts: { type: 'string', default: PARTS.join() },
      servers: { type: 'string', default: '1,2,4,6' },
      link: { type: 'string', default: '400' },
      size: { type: 'string', default: '240' },
      'model-servers': { type: 'string', default: '5,10,20' },
      'model-clients': { type: 'string', default: '250' },
      json: { type: 'boolean', default: false },
      help: { type: 'boolean' },
    },
  });
  if (values.help) {
    console.log(USAGE);
    process.exit(0);
  }
  const chosen = values.parts.split(',');
  const unknown = chosen.find((name) => !PARTS.some((part) => part === name));
  if (unknown !== undefined) throw new Error(`there is no part '${unknown}'`);
  return {
    parts: PARTS.filter((part) => chosen.includes(part)),
    servers: sizes('servers', values.servers, 1),
    linkMbit: count('link', values.link),
    sizeMiB: count('size', values.size),
    // Two copies, and a server to drain.
    modelServers: sizes('model-servers', values['model-servers'], 3),
    modelClients: count('model-clients', values['model-clients']),
    json: values.json,
  };
}

function count(flag: string, text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new Error(`--${flag}: '${text}' is not a positive whole number`);
  return Number(text);
}

function sizes(flag: string, text: string, least: number): number[] {
  const numbers = text.split(',').map((each) => count(flag, each));
  const isRising = numbers.every((each, index) => each > (numbers[index - 1] ?? least - 1) && each <= MOST_SERVERS);
  if (numbers.length < 2 || !isRising)
    throw new Error(`--${flag} takes two or more rising numbers from ${least} to ${MOST_SERVERS}`);
  return numbers;
}
