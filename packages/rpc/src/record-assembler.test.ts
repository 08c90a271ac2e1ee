import { expect, test } from 'vitest';
import { fc } from '../../../test/unit/fixtures.ts';
import { digest, fragmented, noise } from '../test/fixtures.ts';
import { buffers } from './buffer-pool.ts';
import { RecordAssembler } from './record-assembler.ts';

// A socket may merge what was sent apart, so only here does every read end exactly where the test says.
test('any fragments, read in any pieces, give the same records, whether or not large ones wait', () => {
  const size = fc.oneof(fc.nat(8), fc.nat(3000), fc.nat(200_000));
  const record = fc.record({ data: size.map(noise), cuts: fc.array(size, { maxLength: 5 }) });
  const records = fc.array(record, { maxLength: 5 });
  fc.assert(
    fc.property(records, fc.array(size, { minLength: 1 }), fc.boolean(), (records, readSizes, waits) => {
      const seen = [];
      const assembler = new RecordAssembler(
        ({ buffer, length }) => {
          seen.push(digest(buffer.subarray(0, length)));
          buffers.give(buffer);
        },
        () => waits,
      );
      const stream = Buffer.concat(records.map(({ data, cuts }) => fragmented(data, cuts)));
      for (let at = 0, read = 0; at < stream.length; read++) {
        const wanted = read < 2000 ? 1 + readSizes[read % readSizes.length] : stream.length;
        // As in Node, the place of the next read is chosen before the wait.
        const into = assembler.nextBuffer();
        while (assembler.isWaiting) assembler.proceed();
        const count = stream.copy(into, 0, at, at + wanted);
        assembler.received(count);
        at += count;
      }
      while (assembler.isWaiting) assembler.proceed();
      expect(seen).toEqual(records.map(({ data }) => digest(data)));
    }),
  );
});
