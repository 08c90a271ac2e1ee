import { expect, test } from 'vitest';
import { BLOCK_BYTES, FileHistory } from '../../soak/workloads/file-history.ts';

const ZEROS = Buffer.alloc(BLOCK_BYTES);
const NOTHING = Buffer.alloc(0);

async function written(history, block) {
  let bytes;
  await history.write(block, 1, async (data) => {
    bytes = data;
  });
  return bytes;
}

test('a read may show an older write only if it began before the newer was acknowledged', async () => {
  const history = new FileHistory(1);
  const [older, newer] = [await written(history, 0), await written(history, 0)];
  const torn = Buffer.concat([older.subarray(0, 100), newer.subarray(100)]);
  for (const data of [older, newer, torn]) expect(history.faultInRead(1, 0, 1, data)).toBeUndefined();
  expect(history.faultInRead(2, 0, 1, newer)).toBeUndefined();
  expect(history.faultInRead(2, 0, 1, older)).toBe('block 0 is from change 1, not from change 2');
  for (const data of [torn, ZEROS, NOTHING, await written(new FileHistory(2), 0)])
    expect(history.faultInRead(2, 0, 1, data)).toBeDefined();
});

test('bytes that were cut off must not come back, and sizes follow the changes', async () => {
  const history = new FileHistory(1);
  const old = await written(history, 1);
  await history.resize(1, async () => {});
  expect(history.faultInRead(2, 1, 1, NOTHING)).toBeUndefined();
  expect(history.faultInRead(2, 1, 1, ZEROS)).toBe('block 1 is zeros, not past the end');
  expect(history.faultInSize(2, 2 * BLOCK_BYTES)).toBe('the size is 8192, not 4096');
  await history.resize(2, async () => {});
  expect(history.faultInRead(3, 1, 1, ZEROS)).toBeUndefined();
  expect(history.faultInRead(3, 1, 1, old)).toBe('block 1 is from change 1, not zeros');
  expect(history.faultInSize(3, 2 * BLOCK_BYTES)).toBeUndefined();
});
