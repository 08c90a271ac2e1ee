import { SetupError } from '@weft/runtime';
import { expect, test } from 'vitest';
import { mapRecord } from './records.ts';

const map = { epoch: 3, servers: [], placements: [{ primary: 'a', replicas: [] }] };
const stored = (version) => Buffer.from(JSON.stringify({ version, ...map }));

test('a record is JSON with a version', () => {
  expect(JSON.parse(mapRecord.encode(map))).toEqual({ version: 1, ...map });
  expect(mapRecord.decode(stored(1))).toEqual(map);
});

test('a newer record is refused, with what to do', () => {
  expect(() => mapRecord.decode(stored(2))).toThrow(SetupError);
  expect(() => mapRecord.decode(stored(2))).toThrow(/the cluster map has format 2.*run a newer Weft/);
});

test('a record with no version is refused', () => {
  expect(() => mapRecord.decode(stored(undefined))).toThrow(SetupError);
});
