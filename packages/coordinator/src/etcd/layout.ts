/**
 * Where things are in etcd, below the cluster's prefix.
 *
 *   keys/<key>          the callers' keys. Announcements and `keys/leader` hang on leases.
 *   office              empty, on the leader's lease
 *   journal/<index>     a journal entry
 *   format, epoch, last, trimmed     a number each, all four made when the cluster is
 *
 * Numbers are 16 decimal digits, so that etcd orders them and etcdctl shows them.
 */
import { SetupError } from '@weft/runtime';
import type { IKeyValue } from 'etcd3';
import { type Entry, LEADER_KEY } from '../coordinator.ts';

export const FORMAT_VERSION = 1;

const DIGITS = 16;

export interface KeyRange {
  readonly key: Buffer;
  readonly range_end?: Buffer;
}

export function encodeNumber(value: number): Buffer {
  return Buffer.from(String(value).padStart(DIGITS, '0'));
}

export class Layout {
  readonly format: Buffer;
  readonly epoch: Buffer;
  readonly last: Buffer;
  readonly trimmed: Buffer;
  readonly office: Buffer;
  readonly leader: Buffer;

  constructor(readonly prefix: string) {
    this.format = this.below('format');
    this.epoch = this.below('epoch');
    this.last = this.below('last');
    this.trimmed = this.below('trimmed');
    this.office = this.below('office');
    this.leader = this.key(LEADER_KEY);
  }

  key(key: string): Buffer {
    return this.below(`keys/${key}`);
  }

  keysStartingWith(prefix: string): KeyRange {
    const key = this.key(prefix);
    // No byte of UTF-8 is 0xff.
    return { key, range_end: Buffer.concat([key, Buffer.of(0xff)]) };
  }

  journalEntry(index: number): Buffer {
    return this.below(`journal/${encodeNumber(index)}`);
  }

  /** The entries above `after`, up to and including `last`. */
  journalEntries(after: number, last: number): KeyRange {
    return { key: this.journalEntry(after + 1), range_end: this.journalEntry(last + 1) };
  }

  decodeEntry({ key, value, mod_revision }: IKeyValue): Entry {
    return { key: key.toString('utf8', this.key('').length), value, revision: Number(mod_revision) };
  }

  /** A missing number is not zero: that would start the epochs and the journal again under running services. */
  decodeNumber(row: IKeyValue | undefined): number {
    const text = row?.value.toString() ?? '';
    if (/^\d{1,16}$/.test(text)) return Number(text);
    throw new SetupError(
      `the keys below ${this.prefix} in etcd are lost or not Weft's; restore etcd, or give --etcd the right one`,
    );
  }

  private below(name: string): Buffer {
    return Buffer.from(this.prefix + name);
  }
}
