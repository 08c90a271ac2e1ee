/** What the unit tests of every workspace share. */
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { onTestFinished } from 'vitest';

// Every run tries the same cases. WEFT_TEST_SEED tries others.
fc.configureGlobal({ seed: Number(process.env.WEFT_TEST_SEED ?? 5661) });

export { fc };

export const hex = (text: string): Buffer => Buffer.from(text.replace(/\s/g, ''), 'hex');

/** The numbers from `start` up to `end`. */
export const range = (start: number, end: number): number[] =>
  Array.from({ length: Math.max(0, end - start) }, (_, i) => start + i);

/** An empty folder that goes away with the test. */
export async function newFolder(): Promise<string> {
  const folder = await mkdtemp(join(tmpdir(), 'weft-unit-'));
  onTestFinished(() => rm(folder, { recursive: true, force: true }));
  return folder;
}

/** 'OK', or the NFS status that `action` throws. */
export function statusOf(action: () => unknown): string {
  try {
    action();
    return 'OK';
  } catch (error) {
    const { status } = error as { status?: string };
    if (status === undefined) throw error;
    return status;
  }
}

/** Whether a promise is still pending once all that needs no I/O and no timer has run. */
export function isPending(promise: Promise<unknown> | undefined): Promise<boolean> {
  const no = () => false;
  return Promise.race([Promise.resolve(promise).then(no, no), new Promise<boolean>((yes) => setImmediate(yes, true))]);
}
