import { fillDisk, wipeDisk } from './disks.ts';
import { crashAtFailpoint, freezeAtFailpoint } from './failpoints.ts';
import { cutOffClient, isolate, oneWay, separate, silence } from './partitions.ts';
import { freeze, kill, powerCut, powerCutEverywhere } from './processes.ts';
import type { Fault } from './scene.ts';

/** Each fault, and how many cards it has in the deck. */
export const FAULTS = {
  'kill -9': [kill, 3],
  SIGSTOP: [freeze, 3],
  'power cut': [powerCut, 3],
  'power cut everywhere': [powerCutEverywhere, 1],
  'partition of a silent host': [silence, 1],
  'partition from the other servers': [isolate, 2],
  'partition between some servers': [separate, 2],
  'partition in one direction': [oneWay, 2],
  'partition of a client': [cutOffClient, 1],
  'wiped disk': [wipeDisk, 3],
  'full disk': [fillDisk, 2],
  'crash at a failpoint': [crashAtFailpoint, 9],
  'SIGSTOP at a failpoint': [freezeAtFailpoint, 2],
} satisfies Record<string, [Fault, number]>;

export type FaultKind = keyof typeof FAULTS;

export const FAULT_KINDS = Object.keys(FAULTS) as FaultKind[];
