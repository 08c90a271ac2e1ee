/** Keeps a batch far below gRPC's limit on the size of a message. */
const MAX_ITEMS = 1000;

/** Gathers what one turn of the event loop has to say on a stream into one message. */
export class Batcher<Batch> {
  private batch: Batch | undefined;
  private items = 0;

  constructor(
    private readonly empty: () => Batch,
    private readonly write: (batch: Batch) => void,
  ) {}

  /** The batch to add one item to. */
  next(): Batch {
    if (this.items >= MAX_ITEMS) this.flush();
    if (!this.batch) setImmediate(() => this.flush());
    this.batch ??= this.empty();
    this.items++;
    return this.batch;
  }

  private flush(): void {
    const { batch } = this;
    this.batch = undefined;
    this.items = 0;
    if (batch) this.write(batch);
  }
}
