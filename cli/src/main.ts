import { errorMessage, LOG_FORMATS, LOG_LEVELS, SetupError } from '@weft/runtime';
import { Command, CommanderError } from 'commander';
import manifest from '../../package.json' with { type: 'json' };
import { backupCommand } from './commands/backup.ts';
import { clientsCommand } from './commands/clients.ts';
import { controlCommand } from './commands/control.ts';
import { copiesCommand } from './commands/copies.ts';
import { drainCommand } from './commands/drain.ts';
import { dsCommand } from './commands/ds.ts';
import { eventsCommand } from './commands/events.ts';
import { exportsCommand } from './commands/exports.ts';
import { fsckCommand } from './commands/fsck.ts';
import { mdsCommand } from './commands/mds.ts';
import { probeCommand } from './commands/probe.ts';
import { recallCommand } from './commands/recall.ts';
import { referralCommand } from './commands/referral.ts';
import { replicasCommand } from './commands/replicas.ts';
import { resizeCommand } from './commands/resize.ts';
import { restoreCommand } from './commands/restore.ts';
import { statusCommand } from './commands/status.ts';
import { upCommand } from './commands/up.ts';
import { addFlags, flag, normalizeEnvironment } from './flags.ts';
import type { ChildFailure } from './supervisor.ts';

const USAGE_ERROR = 2;

function program(): Command {
  const weft = addFlags(
    new Command('weft').description(manifest.description).version(manifest.version),
    flag('--log-level <level>', 'the least that is logged').choices(LOG_LEVELS).default('info'),
    flag('--log-format <format>', 'auto is text on a terminal and JSON elsewhere').choices(LOG_FORMATS).default('auto'),
  );
  const commands = [
    upCommand,
    controlCommand,
    mdsCommand,
    dsCommand,
    statusCommand,
    clientsCommand,
    copiesCommand,
    eventsCommand,
    drainCommand,
    resizeCommand,
    replicasCommand,
    probeCommand,
    recallCommand,
    exportsCommand,
    referralCommand,
    fsckCommand,
    backupCommand,
    restoreCommand,
  ];
  for (const command of commands) weft.addCommand(command());
  const pathOf = (command: Command): string => `${command.parent ? `${pathOf(command.parent)} ` : ''}${command.name()}`;
  for (const command of [weft, ...weft.commands.flatMap((each) => [each, ...each.commands])]) {
    const help = `${pathOf(command)} --help`;
    const oneLine = (text: string): string =>
      text
        .replace(/^error: /, '')
        // commander repeats a bad value, which may be a URL with a password in it.
        .replace(/'.*@/s, "'***@")
        .trim()
        .replaceAll('\n', ' ');
    command
      .exitOverride()
      .hook('preSubcommand', (_, next) => normalizeEnvironment(next))
      .configureHelp({ showGlobalOptions: true })
      .configureOutput({ outputError: (text, write) => write(`weft: ${oneLine(text)} (see '${help}')\n`) });
  }
  normalizeEnvironment(weft);
  return weft;
}

/** Resolves to the exit status. */
async function main(): Promise<number> {
  try {
    await program().parseAsync();
    return 0;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : USAGE_ERROR;
    // A system error says what is wrong by itself. Anything else is a bug, and needs its stack.
    const isExpected = error instanceof SetupError || (error instanceof Error && 'syscall' in error);
    const failure = isExpected ? errorMessage(error) : ((error as Error).stack ?? String(error));
    if (process.connected) await new Promise((sent) => process.send?.({ failure } satisfies ChildFailure, sent));
    else process.stderr.write(`weft: ${failure}\n`);
    return 1;
  }
}

// Flushes wait in the thread pool, and with Node's four threads they would keep reads and writes waiting too.
// The size is read when the pool is first used, which in a CommonJS bundle is after this line.
process.env.UV_THREADPOOL_SIZE ??= '16';
// Small requests and replies are cut from these slabs, each of which the collector must finalise.
Buffer.poolSize = 64 * 1024;

void main().then((status) => process.stdout.write('', () => process.exit(status)));
