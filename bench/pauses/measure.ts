import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../../test/support/eventually.ts';
import type { Scenario } from './scenarios.ts';
import { setStage, type Tuning } from './stage.ts';
import { type Gaps, Workload } from './workload.ts';

/** Every failure is noticed within this time. */
const NOTICE_MS = 5000;
const STATUS_INTERVAL_MS = 500;

export interface Pause {
  readonly gapSeconds: Gaps;
  /** False when the time ran out. The longest gap had not ended then, and the data is not verified. */
  readonly hasEnded: boolean;
  readonly connectionAttempts: number;
}

/** Rejects when the application sees an error, the data is wrong, or the cluster does not come to its outcome. */
export async function measure(scenario: Scenario, tuning: Tuning, limitSeconds: number): Promise<Pause> {
  const stage = await setStage(scenario, tuning);
  const { cluster, guest } = stage;
  const workload = await Workload.start(stage.mount);
  await scenario.prepare?.(stage);
  if (!(await workload.untilSteady(limitSeconds))) throw new Error('the workload was not steady before the failure');

  await workload.startMeasuring();
  await Promise.all([scenario.fail(stage), sleep(NOTICE_MS)]);
  const hasOutcome = async () => scenario.outcome(await cluster.status(), stage);
  await eventually(hasOutcome, { timeoutMs: 120_000, intervalMs: STATUS_INTERVAL_MS });
  const hasEnded = await workload.untilSteady(limitSeconds);
  const pause = {
    gapSeconds: await workload.gaps(),
    hasEnded,
    connectionAttempts: await workload.connectionAttempts(),
  };
  if (hasEnded) await workload.verify(async () => guest.mountAsSecondClient(await cluster.activeMds()));
  return pause;
}
