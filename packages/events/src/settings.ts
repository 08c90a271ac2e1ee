/** Where a cluster's events go. Control records it, and whoever publishes watches it. */
import { isDeepStrictEqual } from 'node:util';
import { RecordType } from '@weft/cluster';
import type { Coordinator, Entry } from '@weft/coordinator';
import { Condition, Teardown } from '@weft/runtime';

const SETTINGS_KEY = 'events/settings';
const settingsRecord = new RecordType<{ readonly nats: readonly string[] }>('the settings of events');

function urlsIn(entry: Entry | undefined): readonly string[] {
  return entry ? settingsRecord.decode(entry.value).nats : [];
}

/** Empty when there are no events. */
export async function readNatsUrls(coordinator: Coordinator): Promise<readonly string[]> {
  return urlsIn(await coordinator.get(SETTINGS_KEY));
}

export async function writeNatsUrls(coordinator: Coordinator, nats: readonly string[]): Promise<void> {
  for (;;) {
    const entry = await coordinator.get(SETTINGS_KEY);
    if (isDeepStrictEqual(urlsIn(entry), nats)) return;
    const value = nats.length > 0 ? settingsRecord.encode({ nats }) : undefined;
    if (await coordinator.swap(SETTINGS_KEY, entry?.revision, value)) return;
  }
}

export function followNatsUrls(
  coordinator: Coordinator,
  signal: AbortSignal,
  task: (urls: readonly string[], signal: AbortSignal) => Promise<void>,
): Promise<void> {
  return forEachListing(coordinator, SETTINGS_KEY, signal, ([entry], current) => task(urlsIn(entry), current));
}

/** Runs `task` for each listing of `prefix`, one at a time. A task's signal aborts when its listing is out of date. */
export function forEachListing(
  coordinator: Coordinator,
  prefix: string,
  signal: AbortSignal,
  task: (entries: Entry[], signal: AbortSignal) => Promise<void>,
): Promise<void> {
  return Teardown.around(async (teardown) => {
    const changes = new Condition();
    let latest: Entry[] | undefined;
    coordinator.watch(prefix, teardown.signal(signal), (entries) => {
      latest = entries;
      changes.changed();
    });
    while (await changes.until(() => !signal.aborted && latest !== undefined, { signal })) {
      const entries = latest as Entry[];
      latest = undefined;
      await Teardown.around(async (round) => {
        const outdated = new AbortController();
        void changes.until(() => latest !== undefined, { signal: round.signal(signal) }).then(() => outdated.abort());
        await task(entries, round.signal(outdated.signal));
      });
    }
  });
}
