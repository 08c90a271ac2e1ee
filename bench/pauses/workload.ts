import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { REPOSITORY } from '../../test/support/cluster.ts';
import type { Mount } from '../../test/support/guest.ts';
import type { GuestProcess } from '../../test/support/guest-process.ts';

/** The workload is steady when it has had no gap of `STEADY_GAP_SECONDS` for this long. */
const STEADY_SECONDS = 2;
const STEADY_GAP_SECONDS = 1.5;
const POLL_MS = 500;

/** For each activity of workload.py, the longest time in seconds in which none of its steps ended. */
export type Gaps = Record<'write' | 'read' | 'create', number>;

/** Drives workload.py. Every method rejects once the application has seen an error or wrong bytes. */
export class Workload {
  private constructor(private readonly app: GuestProcess) {}

  static async start(mount: Mount): Promise<Workload> {
    const app = await load(mount);
    await app.py('workload = Workload()');
    await sleep(STEADY_SECONDS * 1000);
    return new Workload(app);
  }

  async startMeasuring(): Promise<void> {
    await this.app.py('since = time.monotonic(); attempts_before = connection_attempts()');
  }

  gaps(): Promise<Gaps> {
    return this.app.py('{name: round(gap, 2) for name, gap in workload.longest_gaps(since).items()}') as Promise<Gaps>;
  }

  /** How often the client has tried to connect, to any server. */
  connectionAttempts(): Promise<number> {
    return this.app.py('connection_attempts() - attempts_before') as Promise<number>;
  }

  /** Resolves to false when the time runs out first. */
  async untilSteady(limitSeconds: number): Promise<boolean> {
    const deadline = performance.now() + limitSeconds * 1000;
    const recentGap = `max(workload.longest_gaps(time.monotonic() - ${STEADY_SECONDS}).values())`;
    while (((await this.app.py(recentGap)) as number) >= STEADY_GAP_SECONDS) {
      if (performance.now() > deadline) return false;
      await sleep(POLL_MS);
    }
    return true;
  }

  /** Stops, and reads all that was written through the mount of another client. */
  async verify(mountAnother: () => Promise<Mount>): Promise<void> {
    const steps = await this.app.py('workload.finish()');
    await (await load(await mountAnother())).py(`verify(${JSON.stringify(steps)})`);
  }
}

async function load(mount: Mount): Promise<GuestProcess> {
  const app = await mount.process();
  await app.py(`exec(read(${JSON.stringify(join(REPOSITORY, 'bench/pauses/workload.py'))}))`);
  return app;
}
