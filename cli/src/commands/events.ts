import { once } from 'node:events';
import {
  type Event,
  Follower,
  formatPosition,
  type Position,
  parsePosition,
  pathFilter,
  STREAMS,
  type StreamKind,
} from '@weft/events';
import type { GetEventSourceResponse } from '@weft/proto';
import { errorCode, errorMessage, SetupError } from '@weft/runtime';
import { Command, InvalidArgumentError } from 'commander';
import { type AdminFlags, adminFlags, CALL_TIMEOUT_MS, ControlClient } from '../control-client.ts';
import { eventLine } from '../event-line.ts';
import { addFlags, flag, jsonFlag } from '../flags.ts';
import { hostService } from '../host.ts';
import { applyNatsLogin, type NatsFlags, natsFlag, natsLoginFlags } from '../nats.ts';
import { hexId } from '../values.ts';

interface Flags extends AdminFlags, NatsFlags {
  readonly stream: StreamKind;
  readonly after?: Position;
  readonly fromStart?: boolean;
  readonly untilEnd?: boolean;
  readonly clusterId?: string;
  readonly json?: boolean;
}

export function eventsCommand(): Command {
  return addFlags(
    new Command('events')
      .description('follow the changes to files, or to the cluster')
      .argument('[path...]', "only changes at or below these, named from the cluster's root"),
    flag('--stream <stream>', 'which events').choices(STREAMS).default('files'),
    flag('--from-start', 'begin with the oldest event that NATS has, and not with the next').conflicts('after'),
    flag('--after <position>', 'go on after the event that had this position', position),
    flag('--until-end', 'print what NATS has, from the start or --after, and stop'),
    natsFlag('the NATS servers (default: ask control)'),
    ...natsLoginFlags(),
    flag('--cluster-id <id>', 'with --nats, which cluster, if several publish there', hexId("'weft status' shows")),
    ...adminFlags(),
    jsonFlag(),
  ).action((paths: string[], flags: Flags, command: Command) => {
    const { stream: kind, untilEnd: stopsAtEnd = false } = flags;
    if (kind === 'cluster' && paths.length > 0) command.error('cluster events have no path to filter by');
    const after = flags.after ?? (flags.fromStart || stopsAtEnd ? 'start' : 'end');
    const isWanted = pathFilter(paths);
    const lineOf = (event: Event, at: Position): string =>
      flags.json ? JSON.stringify({ ...event, position: formatPosition(at) }) : eventLine(event);
    // A reader that is slow holds the feed back, and one that has gone, as `head` does, ends it.
    const onEvent = async (event: Event, at: Position): Promise<void> => {
      if (isWanted(event) && !process.stdout.write(`${lineOf(event, at)}\n`)) await once(process.stdout, 'drain');
    };
    process.stdout.on('error', (error) => {
      if (errorCode(error) === 'EPIPE') process.exit(0);
      process.stderr.write(`weft: cannot print the events (${errorMessage(error)})\n`);
      process.exit(1);
    });
    return hostService(command, async (host) => {
      await applyNatsLogin(flags, host);
      await new Follower({ ...(await sourceOf(flags)), kind, after, stopsAtEnd, onEvent }, host).run();
    });
  });
}

async function sourceOf(flags: Flags): Promise<{ urls: readonly string[]; clusterId: string | undefined }> {
  if (flags.nats) return { urls: flags.nats, clusterId: flags.clusterId };
  const { natsUrls: urls, clusterId } = await (await ControlClient.from(flags)).call((control, connection) =>
    connection.call<GetEventSourceResponse>(CALL_TIMEOUT_MS, (...rest) => control.GetEventSource({}, ...rest)),
  );
  if (urls.length === 0)
    throw new SetupError("the cluster publishes no events; start 'weft control' or 'weft up' with --nats");
  return { urls, clusterId: flags.clusterId ?? clusterId };
}

function position(text: string): Position {
  const parsed = parsePosition(text.trim());
  if (parsed) return parsed;
  throw new InvalidArgumentError("Give the 'position' of an event that --json printed.");
}
