import { allDone } from '@weft/runtime';
import { type JetStreamClient, type JetStreamManager, type NatsConnection, NatsError, nanos } from 'nats';
import { NATS_TIMEOUT_MS } from './connection.ts';
import { decodeEvent, type Event, type StreamKind } from './event.ts';

const MiB = 2 ** 20;
const MAX_BYTES: Record<StreamKind, number> = { files: 512 * MiB, cluster: 16 * MiB };
/** Order and uniqueness rest on expected sequence numbers, so NATS need not remember ids for long. */
const DUPLICATE_WINDOW_MS = 10_000;
const NOT_FOUND = 404;

/** The end of a stream. */
export interface Tail {
  /** That of the last message that the stream ever took, or 0. */
  readonly sequence: number;
  readonly isEmpty: boolean;
  /** Undefined when the last message is gone or is no event. */
  readonly id: string | undefined;
}

/** One of a cluster's two streams in JetStream. */
export class Stream {
  readonly name: string;
  private readonly subjectPrefix: string;
  readonly client: JetStreamClient;

  private constructor(
    nats: NatsConnection,
    readonly manager: JetStreamManager,
    readonly clusterId: string,
    private readonly kind: StreamKind,
  ) {
    this.name = `weft-${clusterId}-${kind}`;
    this.subjectPrefix = `weft.${clusterId}.${kind}.`;
    this.client = nats.jetstream({ timeout: NATS_TIMEOUT_MS });
  }

  static async on(nats: NatsConnection, clusterId: string, kind: StreamKind): Promise<Stream> {
    return new Stream(nats, await managerOf(nats), clusterId, kind);
  }

  /** The clusters that have a stream of this kind. */
  static async clusterIds(nats: NatsConnection, kind: StreamKind): Promise<string[]> {
    const ids: string[] = [];
    for await (const name of (await managerOf(nats)).streams.names())
      ids.push(...(new RegExp(`^weft-(\\w+)-${kind}$`).exec(name)?.slice(1) ?? []));
    return ids;
  }

  /** One that exists is left as it is, with whatever limits and replicas the operator has given it. */
  async ensureExists(): Promise<void> {
    if (await this.manager.streams.info(this.name).catch(unlessNotFound)) return;
    await this.manager.streams.add({
      name: this.name,
      subjects: [`${this.subjectPrefix}>`],
      max_bytes: MAX_BYTES[this.kind],
      duplicate_window: nanos(DUPLICATE_WINDOW_MS),
    });
  }

  async tail(): Promise<Tail> {
    const { last_seq: sequence, messages } = (await this.manager.streams.info(this.name)).state;
    return { sequence, isEmpty: messages === 0, id: messages === 0 ? undefined : await this.idAt(sequence) };
  }

  async idAt(sequence: number): Promise<string | undefined> {
    const message = await this.manager.streams.getMessage(this.name, { seq: sequence }).catch(unlessNotFound);
    return message && decodeEvent(message.data)?.id;
  }

  /**
   * Adds the events right after the message `sequence`. They are all sent at once, and each names the one before it, so
   * a failure or a rival publisher stops the run: it never leaves a hole in it or changes its order.
   */
  async append(events: readonly Event[], sequence: number): Promise<void> {
    let lastMsgID: string | undefined;
    await allDone(
      events.map((event, index) => {
        const lastSequence = sequence + index;
        // With its place in it, the id is a duplicate to NATS only when the event is already where it belongs.
        const msgID = `${event.id}@${lastSequence + 1}`;
        const expect = { lastSequence, lastMsgID };
        lastMsgID = msgID;
        const data = Buffer.from(JSON.stringify(event));
        return this.client.publish(this.subjectPrefix + event.type, data, { msgID, expect });
      }),
    );
  }
}

function managerOf(nats: NatsConnection): Promise<JetStreamManager> {
  return nats.jetstreamManager({ timeout: NATS_TIMEOUT_MS, checkAPI: false });
}

function unlessNotFound(error: unknown): undefined {
  if (error instanceof NatsError && error.api_error?.code === NOT_FOUND) return undefined;
  throw error;
}
