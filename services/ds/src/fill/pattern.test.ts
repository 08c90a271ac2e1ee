import { ALL_ONES } from '@weft/nfs';
import { expect, test } from 'vitest';
import { fc } from '../../../../test/unit/fixtures.ts';
import { drawBlocks } from './pattern.ts';

const upTo = (max) => fc.integer({ min: 0, max });

test('any window shows what laying the blocks end to end would', () => {
  const property = fc.property(
    upTo(20),
    upTo(9),
    fc.boolean(),
    upTo(300),
    upTo(200),
    (gap, base, isNumbered, from, count) => {
      const blockBytes = gap + 11;
      const whole = Buffer.concat(
        Array.from({ length: 50 }, (_, index) => {
          const block = Buffer.alloc(blockBytes);
          block.write('abc', 0);
          if (isNumbered) block.writeBigUInt64BE(BigInt(7 + index), gap + 3);
          return block;
        }),
      );
      const blocks = {
        ...{ offset: BigInt(base), blockBytes: BigInt(blockBytes), blocks: 50n, firstNumber: 7 },
        ...{ numberAt: isNumbered ? BigInt(gap + 3) : ALL_ONES, patternAt: 0n, pattern: 'abc' },
      };
      const window = Buffer.alloc(count, 9);
      drawBlocks(blocks, BigInt(base + from), window);
      expect(window).toEqual(whole.subarray(from, from + count));
    },
  );
  fc.assert(property);
});
