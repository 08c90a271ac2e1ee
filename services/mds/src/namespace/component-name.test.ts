import { expect, test } from 'vitest';
import { statusOf } from '../../../../test/unit/fixtures.ts';
import { componentName } from './component-name.ts';

test.each([
  ['OK', ['...', ' ', 'a\\b\n', '\xff\xfe', 'x'.repeat(255)]],
  ['INVAL', ['']],
  ['BADNAME', ['.', '..']],
  ['BADCHAR', ['/', 'a/b', 'a\0']],
  ['NAMETOOLONG', ['x'.repeat(256)]],
])('the names that are %s', (status, names) => {
  for (const name of names) expect(statusOf(() => componentName(name))).toBe(status);
});
