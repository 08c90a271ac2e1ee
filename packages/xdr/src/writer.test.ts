import { expect, test } from 'vitest';
import { fc, hex } from '../../../test/unit/fixtures.ts';
import { Writer } from './writer.ts';

const word = (value) => hex(value.toString(16).padStart(8, '0'));
const withPadding = (data) => Buffer.concat([data], Math.ceil(data.length / 4) * 4);

test('a large payload is attached, not copied', () => {
  const payload = Buffer.alloc(65_537, 1);
  const writer = new Writer();
  writer.payload(payload);
  const [length, attached, padding] = writer.chunks();
  expect(attached).toBe(payload);
  expect([length, padding]).toEqual([hex('00010001'), hex('000000')]);
});

test('a patch lands in its word, also behind an attachment', () => {
  const writer = new Writer();
  writer.payload(Buffer.alloc(4096));
  const mark = writer.mark();
  writer.u32(0);
  writer.u32(2);
  writer.patch(mark, 1);
  expect(writer.toBuffer().subarray(4 + 4096)).toEqual(hex('00000001 00000002'));
});

test('writes, marks and rewinds give the bytes that plain concatenation does', () => {
  const step = fc.oneof(
    fc.tuple(fc.constant('u32'), fc.nat(0xffff_ffff)),
    fc.tuple(fc.constant('bytes'), fc.nat(50)),
    fc.tuple(fc.constant('payload'), fc.constantFrom(0, 3, 2047, 2048, 2049, 4096)),
    fc.tuple(fc.constantFrom('mark', 'rewind')),
  );
  fc.assert(
    fc.property(fc.array(step, { maxLength: 40, size: 'max' }), (steps) => {
      const writer = new Writer(8);
      const marks = [];
      let expected = Buffer.alloc(0);
      const append = (...parts) => {
        expected = Buffer.concat([expected, ...parts.map(withPadding)]);
      };
      steps.forEach(([kind, amount], index) => {
        const data = () => Buffer.alloc(amount, 0x80 + index);
        if (kind === 'u32') {
          writer.u32(amount);
          append(word(amount));
        } else if (kind === 'bytes') {
          writer.bytes(data().toString('latin1'));
          append(data());
        } else if (kind === 'payload') {
          writer.payload(data());
          append(word(amount), data());
        } else if (kind === 'mark') marks.push({ mark: writer.mark(), length: expected.length });
        else if (marks.length > 0) {
          const { mark, length } = marks.pop();
          writer.rewind(mark);
          expected = expected.subarray(0, length);
        }
        expect(writer.length).toBe(expected.length);
      });
      expect(writer.toBuffer().toString('hex')).toBe(expected.toString('hex'));
      for (const { mark, length } of marks) expect(writer.toBytes(mark)).toBe(expected.toString('latin1', length));
    }),
  );
});
