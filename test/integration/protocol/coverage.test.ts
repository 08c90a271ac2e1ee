import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { bitmapOf, bitsOf, CALLBACKS, FIRST_OPERATION, LAST_OPERATION, OPERATIONS } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { SESSION_HANDLERS } from '@weft/nfs-server';
import { NFS3 } from '@weft/nfs3';
import { expect, test } from 'vitest';
import { HANDLERS as DATA_SERVER_HANDLERS } from '../../../services/ds/src/nfs-role.ts';
import { PROCEDURES } from '../../../services/mds/src/nfs3/nfs3-program.ts';
import { offerFor } from '../../../services/mds/src/operations/attribute-offer.ts';
import { HANDLERS } from '../../../services/mds/src/operations/handlers.ts';
import { SESSIONLESS_HANDLERS } from '../../../services/mds/src/sessionless/handlers.ts';
import { REPOSITORY } from '../../support/cluster.ts';
import { range } from '../../unit/fixtures.ts';
import { mount, startCluster } from './clients.ts';

/** The table's entries of one kind, by rising number, each with its marks for 3, 4.0, 4.1, 4.2 and data servers. */
function documented(kind) {
  const rows = readFileSync(join(REPOSITORY, 'docs/coverage.md'), 'utf8')
    .split('\n')
    .map((line) => line.split('|').map((cell) => cell.trim()))
    .filter(([, first]) => first === kind);
  const entries = rows.flatMap(([, , names, ...marks]) =>
    [...names.matchAll(/([\w]+)`? (\d+)/g)].map(([, name, number]) => ({
      name,
      number: Number(number),
      marks: marks.slice(0, 5),
    })),
  );
  return entries.sort((a, b) => a.number - b.number);
}

const yes = (holds) => (holds ? 'yes' : '');

test('the table has every operation, where the code has it', () => {
  const entries = documented('Operation');
  expect(entries.map(({ number }) => number)).toEqual(range(FIRST_OPERATION, LAST_OPERATION[2] + 1));
  for (const { name, number, marks } of entries) {
    const inSessions = (handlers, minor) =>
      number <= LAST_OPERATION[minor] && (name in handlers || name in SESSION_HANDLERS);
    const served = [
      name in SESSIONLESS_HANDLERS,
      inSessions(HANDLERS, 1),
      inSessions(HANDLERS, 2) && name !== 'GETDEVICELIST',
    ];
    expect([OPERATIONS[name]?.number ?? number, ...marks], name).toEqual([
      number,
      ...[false, ...served, inSessions(DATA_SERVER_HANDLERS, 2)].map(yes),
    ]);
  }
  const named = new Set(entries.map(({ name }) => name));
  expect(Object.keys(OPERATIONS).filter((name) => !named.has(name))).toEqual([]);
});

test('the table has the procedures of NFSv3, and the callbacks', () => {
  const numbered = (names, table) => names.map((name) => [name, table[name].number]);
  const listed = (kind) => documented(kind).map(({ name, number }) => [name, number]);
  expect(listed('Procedure')).toEqual([['NULL', 0], ...numbered(Object.keys(PROCEDURES), NFS3.procedures)]);
  expect(listed('Callback')).toEqual(numbered(Object.keys(CALLBACKS), CALLBACKS));
});

test('the table has every attribute, and a server gives each that it claims', async () => {
  const entries = documented('Attribute');
  expect(entries.map(({ number }) => number)).toEqual(range(0, 87));
  const cluster = await startCluster();
  for (const minorVersion of [0, 1, 2]) {
    const { supported } = offerFor(minorVersion, true);
    const claimed = entries.filter(({ marks }) => marks[1 + minorVersion] !== '');
    expect(claimed.map(({ number }) => number)).toEqual(bitsOf(supported));
    if (minorVersion === 0) continue;
    const client = await mount(cluster, { minorVersion });
    expect(await client.attributes(client.root, 'supportedAttributes')).toEqual({ supportedAttributes: supported });
    // A file has no label until it is given one.
    const readable = claimed
      .filter(({ name, marks }) => marks[1 + minorVersion] !== 'set' && name !== 'sec_label')
      .map(({ number }) => number);
    const [, { mask }] = await client.mds.call(op.PUTROOTFH(), op.GETATTR({ mask: bitmapOf(readable) }));
    expect(bitsOf(mask)).toEqual(readable);
    const settable = claimed.filter(({ marks }) => marks[1 + minorVersion].endsWith('set')).map(({ number }) => number);
    expect(settable).toEqual(bitsOf(offerFor(minorVersion, true).settable));
  }
});
