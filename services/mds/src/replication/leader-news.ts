import { type MetadataServer, metadataServerRecord } from '@weft/cluster';
import { type Coordinator, LEADER_KEY } from '@weft/coordinator';
import { Condition } from '@weft/runtime';

/**
 * Who was elected last, as far as this server has heard. It listens to control as well as to the coordinator, so that a
 * server which is cut off from the coordinator still learns of its successor, and sends its clients there.
 */
export class LeaderNews {
  latest: MetadataServer | undefined;
  readonly changes = new Condition();
  private revision = 0;

  /** A missing key is no news: the leader may be about to regain it, and otherwise stops answering. */
  watch(coordinator: Coordinator, signal: AbortSignal): void {
    coordinator.watch(LEADER_KEY, signal, ([entry]) => {
      if (entry) this.hear(metadataServerRecord.decode(entry.value), entry.revision);
    });
  }

  /** `revision` is that of the leader's key. */
  hear(leader: MetadataServer, revision: number): void {
    if (revision <= this.revision) return;
    this.revision = revision;
    this.latest = leader;
    this.changes.changed();
  }
}
