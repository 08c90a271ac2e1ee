import { readFile } from 'node:fs/promises';
import { DEFAULT_LIMITS } from '@weft/runtime';
import { expect, test } from 'vitest';
import { dataServerLimitArgs, limitFlags } from './limit-flags.ts';

const flagNamed = (name) => limitFlags('up').find(({ long }) => long === name);

test.each(['131072', '128K', '128k', ' 128 KiB ', '128Ki', '128KB', '0.125M'])('%j is a size', (text) => {
  expect(flagNamed('--max-record-bytes').parseArg(text)).toBe(131_072);
});

test.each(['', '-1', '79K', '2M', '1e5', 'K', '128 kilobytes', '128,000'])('%j is refused, with the range', (text) => {
  expect(() => flagNamed('--max-record-bytes').parseArg(text)).toThrow('Give a size from 80K to 1040K.');
});

test('every default is within its range, and is shown as it could be given', () => {
  const shown = limitFlags('up').map((flag) => [flag.attributeName(), flag.parseArg(flag.defaultValueDescription)]);
  expect(Object.fromEntries(shown)).toEqual(DEFAULT_LIMITS);
});

test('data servers are passed the limits that they have, if those were changed', () => {
  expect(dataServerLimitArgs({ ...DEFAULT_LIMITS, maxClients: 7, maxGrants: 8, maxCopies: 9 })).toEqual([
    '--max-clients=7',
    '--max-grants=8',
  ]);
});

test('the manual has each flag, with its default and its roles', async () => {
  const manual = await readFile(new URL('../../docs/limits.md', import.meta.url), 'utf8');
  const rows = [...manual.matchAll(/^\| `(--max-[\w-]+)` +\| +(\S+) +\| ([\w, ]+?) +\|/gm)];
  const rolesOf = (name) => ['mds', 'ds'].filter((role) => limitFlags(role).some(({ long }) => long === name));
  expect(rows.map(([, name, value, roles]) => [name, value.replaceAll(',', ''), roles])).toEqual(
    limitFlags('up').map(({ long, defaultValueDescription }) => [
      long,
      defaultValueDescription,
      rolesOf(long).join(', '),
    ]),
  );
});
