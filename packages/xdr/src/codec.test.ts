import { describe, expect, test } from 'vitest';
import { fc, hex, range } from '../../../test/unit/fixtures.ts';
import * as xdr from './index.ts';

const { array, bool, decode, encode, opaque, optional, payload, struct, text, u32, u53, u64, union, XdrError } = xdr;

const colour = xdr.enumeration({ red: 2, blue: 5 });

describe('known encodings', () => {
  test.each([
    ['u32', u32, 0xdead_beef, 'deadbeef'],
    ['u64', u64, 0xfedc_ba98_7654_3210n, 'fedcba98 76543210'],
    ['the largest u53', u53, 2 ** 53 - 1, '001fffff ffffffff'],
    ['a negative i64', xdr.i64, -2n, 'ffffffff fffffffe'],
    ['the lowest i64', xdr.i64, -(2n ** 63n), '80000000 00000000'],
    ['bool', bool, true, '00000001'],
    ['an enumeration', colour, 'blue', '00000005'],
    ['fixed opaque data', xdr.fixedOpaque(5), 'ab\0\xff\x80', '616200ff 80000000'],
    ['empty opaque data', opaque(), '', '00000000'],
    ['text, counted in bytes', text(), 'é€', '00000005 c3a9e282 ac000000'],
    ['a payload', payload(), hex('010203'), '00000003 01020300'],
    ['an array', array(u32), [7, 8], '00000002 00000007 00000008'],
    ['an absent option', optional(u32), undefined, '00000000'],
    ['an option that holds 0', optional(u32), 0, '00000001 00000000'],
    ['a linked list', xdr.list(u32), [7, 8], '00000001 00000007 00000001 00000008 00000000'],
  ])('%s', (_, codec, value, wire) => {
    expect(encode(codec, value)).toEqual(hex(wire));
    expect(decode(codec, hex(wire))).toEqual(value);
  });

  test('the example of RFC 4506 §7', () => {
    const type = union({ text: [0], data: [1, { creator: text(255) }], exec: [2, { interpreter: text(255) }] });
    const file = struct({ name: text(255), type, owner: text(32), data: opaque(65_535) });
    const value = { name: 'sillyprog', type: { kind: 'exec', interpreter: 'lisp' }, owner: 'john', data: '(quit)' };
    const wire = hex(`00000009 73696c6c 7970726f 67000000 00000002 00000004 6c697370
                      00000004 6a6f686e 00000006 28717569 74290000`);
    expect(encode(file, value)).toEqual(wire);
    expect(decode(file, wire)).toEqual(value);
  });
});

describe('any value', () => {
  const codec = struct({
    id: u64,
    names: array(opaque()),
    body: union({ none: [0], some: [7, { data: payload(), flag: optional(bool) }] }),
    counters: xdr.list(u53),
  });
  const exactly = (fields) => fc.record(fields, { noNullPrototype: true });
  const values = exactly({
    id: fc.bigInt(0n, 2n ** 64n - 1n),
    names: fc.array(fc.uint8Array({ maxLength: 60, size: 'max' }).map(xdr.bytesOfBuffer)),
    body: fc.oneof(
      fc.constant({ kind: 'none' }),
      exactly({
        kind: fc.constant('some'),
        data: fc.nat(4000).map((length) => Buffer.alloc(length, 'payload')),
        flag: fc.constantFrom(true, false, undefined),
      }),
    ),
    counters: fc.array(fc.maxSafeNat()),
  });

  test('survives a round trip, in whole words', () => {
    fc.assert(
      fc.property(values, (value) => {
        expect(encode(codec, value).length % 4).toBe(0);
        expect(decode(codec, encode(codec, value))).toEqual(value);
        expect(decode(codec, xdr.encodeToBytes(codec, value))).toEqual(value);
      }),
    );
  });

  test('is an XdrError when it is cut short anywhere', () => {
    fc.assert(
      fc.property(values, fc.nat(), (value, cut) => {
        const wire = encode(codec, value);
        expect(() => decode(codec, wire.subarray(0, cut % wire.length))).toThrow(XdrError);
      }),
    );
  });

  test('gives no other error than an XdrError when a word is damaged', () => {
    fc.assert(
      fc.property(values, fc.nat(), fc.nat(0xffff_ffff), (value, place, word) => {
        const wire = Buffer.from(encode(codec, value));
        wire.writeUInt32BE(word, 4 * (place % (wire.length / 4)));
        try {
          expect(decode(codec, wire)).toHaveProperty('counters');
        } catch (error) {
          expect(error).toBeInstanceOf(XdrError);
        }
      }),
    );
  });
});

describe('bad input', () => {
  test.each([
    ['opaque data over its limit', opaque(3), '00000004 61626364', /over the limit of 3/],
    ['a payload over its limit', payload(3), '00000004 61626364', /over the limit of 3/],
    ['an array over its limit', array(u32, 1), '00000002 00000001 00000002', /over the limit of 1/],
    ['a length of 4 GiB', opaque(), 'ffffffff 00000000', /past the end/],
    ['four billion items that take no space', array(xdr.nothing), 'ffffffff', /past the end/],
    ['missing padding', opaque(), '00000001 61', /cut short/],
    ['a boolean of 2', bool, '00000002', /not a boolean/],
    ['an unknown enumeration value', colour, '00000003', /not in the enumeration/],
    ['an unknown arm', union({ only: [1] }), '00000002', /not in the enumeration/],
    ['a counter of 2^53', u53, '00200000 00000000', /2\^53/],
    ['bytes after the value', u32, '00000001 00000002', /4 bytes are left over/],
  ])('%s', (_, codec, wire, message) => {
    expect(() => decode(codec, hex(wire))).toThrow(XdrError);
    expect(() => decode(codec, hex(wire))).toThrow(message);
  });

  test('a length at the limit is accepted', () => {
    expect(decode(opaque(4), hex('00000004 61626364'))).toBe('abcd');
  });

  test('an unknown arm decodes to `otherwise`', () => {
    expect(decode(union({ known: [1], other: [9] }, 'other'), hex('00000002'))).toEqual({ kind: 'other' });
  });

  test('a reader stops at the end of its record, whatever else the buffer holds', () => {
    expect(() => opaque().decode(new xdr.Reader(hex('00000008 61626364 73656372'), 8))).toThrow(XdrError);
  });
});

test('a decoded payload is a view of the input, and opaque data is a copy', () => {
  const wire = hex('00000002 01020000 00000002 61620000');
  const value = decode(struct({ view: payload(), copy: opaque() }), wire);
  wire.fill(9);
  expect(value).toEqual({ view: hex('0909'), copy: 'ab' });
});

test('every byte survives as `Bytes`', () => {
  const all = Buffer.from(range(0, 256));
  expect(encode(xdr.fixedOpaque(256), xdr.bytesOfBuffer(all))).toEqual(all);
});
