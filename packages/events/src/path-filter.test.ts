import { expect, test } from 'vitest';
import { pathFilter } from './path-filter.ts';

const created = (path) => ({ type: 'created', path });
const renamed = (from, path, fileType = 'file') => ({ type: 'renamed', from: { path: from }, path, fileType });

test.each([
  [created('/a/b'), true],
  [created('/a/b/c/d'), true],
  [created('/a/bc'), false],
  [created('/a'), false],
  [renamed('/x', '/a/b/x'), true],
  [renamed('/a/b/x', '/x'), true],
  [renamed('/a', '/x', 'directory'), true],
  [renamed('/x', '/a', 'directory'), true],
  [renamed('/x', '/y', 'directory'), false],
  [{ type: 'gap' }, true],
  [{ type: 'gap', path: '/' }, true],
  [{ type: 'gap', path: '/a/b/c' }, true],
  [{ type: 'gap', path: '/x' }, false],
])('%j concerns /a/b: %s', (event, expected) => {
  for (const paths of [['/a/b'], ['a/b/'], ['/none', '//a/./x/../b']]) expect(pathFilter(paths)(event)).toBe(expected);
  for (const paths of [[], ['/']]) expect(pathFilter(paths)(event)).toBe(true);
});
