/** The parts of etcd transactions, in fewer words. */
import type { ICompare, IKeyValue, IRequestOp, ITxnResponse } from 'etcd3';

export function get(key: Buffer): IRequestOp {
  return { request_range: { key } };
}

export function put(key: Buffer, value: Buffer, lease?: string): IRequestOp {
  return { request_put: { key, value, lease } };
}

/** That the key is as it was read: `row`, or still missing. */
export function isUnchanged(key: Buffer, row: IKeyValue | undefined): ICompare {
  return { key, target: 'Mod', result: 'Equal', mod_revision: row?.mod_revision ?? 0 };
}

export function isMissing(key: Buffer): ICompare {
  return isUnchanged(key, undefined);
}

export function holds(key: Buffer, value: Buffer): ICompare {
  return { key, target: 'Value', result: 'Equal', value };
}

/** What each `get` of a transaction found. */
export function rowsOf({ responses }: ITxnResponse): (IKeyValue | undefined)[] {
  return responses.map((response) => response.response_range?.kvs[0]);
}
