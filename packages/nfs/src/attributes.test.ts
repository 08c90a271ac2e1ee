import { decode, encode, XdrError } from '@weft/xdr';
import { expect, test } from 'vitest';
import { hex, statusOf } from '../../../test/unit/fixtures.ts';
import { packAttributes, packedAttributes, unpackAttributes } from './attributes.ts';

const unpack = (wire) => unpackAttributes(decode(packedAttributes, hex(wire)));

test.each([
  ['nothing', {}, '00000000 00000000'],
  [
    'values, in the order of their numbers',
    { owner: '1000', mode: 0o644, size: 2n ** 63n - 1n, type: 'directory' },
    '00000002 00000012 00000012  00000018  00000002  7fffffff ffffffff  000001a4  00000004 31303030',
  ],
  [
    'times to set',
    {
      setModifyTime: { kind: 'clientTime', time: { seconds: -1n, nanoseconds: 5 } },
      setAccessTime: { kind: 'serverTime' },
    },
    '00000002 00000000 00410000  00000014  00000000  00000001 ffffffff ffffffff 00000005',
  ],
  [
    'the attributes of NFSv4.1',
    { layoutTypes: ['files'], exclusiveCreateAttributes: [0x10] },
    '00000003 00000000 40000000 00000800  00000010  00000001 00000001  00000001 00000010',
  ],
])('packs and unpacks %s', (_, attributes, wire) => {
  expect(encode(packedAttributes, packAttributes(attributes))).toEqual(hex(wire));
  expect(unpack(wire)).toEqual(attributes);
});

test('an undefined value is left out, and a zero is not', () => {
  expect(packAttributes({ size: undefined, mode: 0 })).toEqual({ mask: [0, 2], values: '\0\0\0\0' });
});

test('a packed set is not changed by packing another', () => {
  const first = packAttributes({ mode: 1 });
  packAttributes({ mode: 2 });
  expect(unpackAttributes(first)).toEqual({ mode: 1 });
});

test('an unsupported attribute is ATTRNOTSUPP, whatever the values are', () => {
  const sizeAndMimeType = '00000002 00000010 00000001 00000000';
  expect(statusOf(() => unpack(sizeAndMimeType))).toBe('ATTRNOTSUPP');
});

test('too few or too many values are bad XDR', () => {
  expect(() => unpack('00000001 00000010  00000004 00000000')).toThrow(XdrError);
  expect(() => unpack('00000001 00000010  0000000c 00000000 00000000 00000000')).toThrow(XdrError);
});
