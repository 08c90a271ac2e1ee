import { Traffic } from '@weft/nfs-server';

/**
 * What each client has moved since the last heartbeat. It goes by the holder of the grant and not by the session: the
 * metadata server knows clients by that, and Linux uses one session here for mounts that are several clients there.
 */
export class ClientTraffic {
  private readonly holders = new Map<string, Traffic>();

  of(holder: string): Traffic {
    let traffic = this.holders.get(holder);
    if (!traffic) {
      traffic = new Traffic();
      this.holders.set(holder, traffic);
    }
    return traffic;
  }

  take(): { holder: string; traffic: Traffic }[] {
    const taken = Array.from(this.holders, ([holder, traffic]) => ({ holder, traffic }));
    this.holders.clear();
    return taken;
  }
}
