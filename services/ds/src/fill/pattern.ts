import { ALL_ONES, type ApplicationBlocks } from '@weft/nfs';
import { maxOf } from '@weft/runtime';

/** Fills `into` with what WRITE_SAME puts in the file from `offset` on (RFC 7862 §8.1). A block's number takes 8 bytes. */
export function drawBlocks(blocks: ApplicationBlocks, offset: bigint, into: Buffer): void {
  const { blockBytes, numberAt, patternAt } = blocks;
  const pattern = Buffer.from(blocks.pattern, 'latin1');
  const number = Buffer.alloc(8);
  const end = offset + BigInt(into.length);
  const draw = (part: Buffer, at: bigint): void => {
    const from = maxOf(at, offset);
    if (from < end && from < at + BigInt(part.length)) part.copy(into, Number(from - offset), Number(from - at));
  };

  into.fill(0);
  for (let index = (offset - blocks.offset) / blockBytes; blocks.offset + index * blockBytes < end; index++) {
    const start = blocks.offset + index * blockBytes;
    if (patternAt !== ALL_ONES) draw(pattern, start + patternAt);
    if (numberAt !== ALL_ONES) {
      number.writeBigUInt64BE(BigInt(blocks.firstNumber) + index);
      draw(number, start + numberAt);
    } else if (blockBytes < into.length / 2 && start >= offset) {
      // Blocks without numbers are all alike, and may be as small as a byte.
      const at = Number(start - offset);
      into.fill(Buffer.from(into.subarray(at, at + Number(blockBytes))), at);
      return;
    }
  }
}
