import { type ServiceHost, SetupError, sleep, throttledWarning } from '@weft/runtime';
import { AckPolicy, DeliverPolicy, type JsMsg, type NatsConnection, nanos } from 'nats';
import { natsAddresses, natsCause, withNats } from './connection.ts';
import { decodeEvent, type Event, gapNow, type StreamKind } from './event.ts';
import { Stream } from './stream.ts';

const FETCH = { max_messages: 256, expires: 4000 };
const CONSUMER_LIFE_MS = 30_000;
const RETRY_MS = 500;

/** A place in a stream. Sequence numbers repeat when NATS loses messages, and the id shows whether this one has. */
export interface Position {
  readonly sequence: number;
  readonly id: string;
}

export function formatPosition({ sequence, id }: Position): string {
  return `${sequence}:${id}`;
}

export function parsePosition(text: string): Position | undefined {
  const [, sequence, id] = /^(\d{1,15}):([\w-]+)$/.exec(text) ?? [];
  return id === undefined ? undefined : { sequence: Number(sequence), id };
}

export interface FollowerOptions {
  readonly urls: readonly string[];
  /** Undefined takes the only cluster that has a stream there. */
  readonly clusterId: string | undefined;
  readonly kind: StreamKind;
  readonly after: Position | 'start' | 'end';
  /** Stop at the last event that the stream has. */
  readonly stopsAtEnd: boolean;
  /** The next event waits for this. Resuming after `position` gives the events that follow. */
  onEvent(event: Event, position: Position): void | Promise<void>;
}

/** Reads a stream through outages of NATS. Wherever it finds that it has missed events, it hands over a gap. */
export class Follower {
  private after: FollowerOptions['after'];
  private clusterId: string | undefined;
  private hasConnected = false;

  constructor(
    private readonly options: FollowerOptions,
    private readonly host: ServiceHost,
  ) {
    this.after = options.after;
    this.clusterId = options.clusterId;
  }

  /** A failure before the stream has been reached is a `SetupError`, since it is more likely a mistake than an outage. */
  async run(): Promise<void> {
    const { urls } = this.options;
    const { log, signal } = this.host;
    const warn = throttledWarning(log);
    while (!signal.aborted) {
      try {
        return await withNats(urls, signal, (nats) => this.follow(nats));
      } catch (error) {
        if (signal.aborted) return;
        if (error instanceof SetupError) throw error;
        const failure = `cannot read events from NATS at ${natsAddresses(urls)} (${natsCause(error)})`;
        if (!this.hasConnected || this.options.stopsAtEnd) throw new SetupError(`${failure}; check it, and --nats`);
        warn({}, `${failure}; trying again`);
        await sleep(RETRY_MS, signal);
      }
    }
  }

  private async follow(nats: NatsConnection): Promise<void> {
    const { kind, stopsAtEnd } = this.options;
    this.clusterId ??= onlyCluster(await Stream.clusterIds(nats, kind));
    const stream = await Stream.on(nats, this.clusterId, kind);
    const tail = await stream.tail();
    if (this.after === 'end') this.after = tail.id === undefined ? 'start' : { sequence: tail.sequence, id: tail.id };
    const first = await this.firstSequence(stream);
    this.hasConnected = true;
    if (stopsAtEnd && (tail.isEmpty || first > tail.sequence)) return;
    if (!stopsAtEnd) this.host.log.info({ stream: stream.name }, 'following');

    for await (const message of messagesOf(stream, first)) {
      await this.take(message);
      if (stopsAtEnd && (message.seq >= tail.sequence || message.info.pending === 0)) return;
    }
  }

  /** When the position is no longer in the stream, any event that is there may be news. */
  private async firstSequence(stream: Stream): Promise<number> {
    const { after } = this;
    const isThere = typeof after === 'object' && after.sequence > 0 && (await stream.idAt(after.sequence)) === after.id;
    return isThere ? after.sequence + 1 : 1;
  }

  private async take({ data, seq: sequence }: JsMsg): Promise<void> {
    const event = decodeEvent(data);
    if (!event) return this.host.log.warn({ sequence }, 'skipped a message that is not an event');
    const { version, id, previous, clusterId } = event;
    const saysSoItself = event.type === 'gap' && event.path === undefined;
    if (typeof this.after === 'object' && this.after.id !== previous && previous !== null && !saysSoItself) {
      const gap = { version, id: `${id}-missed`, previous: this.after.id, clusterId, ...gapNow('missed') };
      await this.handOver(gap, { sequence: sequence - 1, id: previous });
    }
    await this.handOver(event, { sequence, id });
  }

  private async handOver(event: Event, position: Position): Promise<void> {
    await this.options.onEvent(event, position);
    this.after = position;
  }
}

/** It ends only by failing. The library's ordered consumer would not do: it trusts sequence numbers across a lost stream. */
async function* messagesOf({ name, manager, client }: Stream, firstSequence: number): AsyncIterable<JsMsg> {
  const made = await manager.consumers.add(name, {
    ack_policy: AckPolicy.None,
    deliver_policy: DeliverPolicy.StartSequence,
    opt_start_seq: firstSequence,
    inactive_threshold: nanos(CONSUMER_LIFE_MS),
    mem_storage: true,
  });
  const consumer = await client.consumers.get(name, made.name);
  for (let delivered = 0; ; ) {
    for await (const message of await consumer.fetch(FETCH)) {
      if (message.info.deliverySequence !== ++delivered) throw new Error('a message was lost on the way');
      yield message;
    }
    // A fetch from a consumer that is gone only looks idle.
    if ((await consumer.info()).delivered.consumer_seq !== delivered) throw new Error('a message was lost on the way');
  }
}

function onlyCluster(ids: readonly string[]): string {
  if (ids.length === 1) return ids[0] as string;
  throw new SetupError(
    ids.length === 0
      ? "no cluster has published events to this NATS; start 'weft control' or 'weft up' with --nats"
      : `several clusters publish to this NATS; give --cluster-id one of ${ids.join(', ')}`,
  );
}
