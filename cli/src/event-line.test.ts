import { pathOf } from '@weft/events';
import { expect, test } from 'vitest';
import { eventLine } from './event-line.ts';

const path = (text, encoding = 'utf8') => pathOf(Buffer.from(text, encoding));

test.each([
  [{ type: 'created', ...path('/café') }, 'created /café'],
  [{ type: 'created', ...path('/caf\xe9', 'latin1') }, 'created /caf\\xe9'],
  [{ type: 'created', ...path('/caf\\xe9') }, 'created /caf\\\\xe9'],
  [{ type: 'removed', ...path('/a\n\x1b[2J\u009b') }, 'removed /a\\x0a\\x1b[2J\\xc2\\x9b'],
  [{ type: 'removed', ...path('/a\u202eb') }, 'removed /a\\xe2\\x80\\xaeb'],
  [{ type: 'renamed', from: path('/\xff', 'latin1'), ...path('/b') }, 'renamed /\\xff -> /b'],
  [{ type: 'gap', reason: 'overflow' }, 'gap overflow'],
  [{ type: 'gap', reason: 'path-too-long', ...path('/a') }, 'gap path-too-long, below /a'],
  [{ type: 'server-promoted', id: 'x', server: 'ds-1', slots: 3 }, 'server-promoted server="ds-1" slots=3'],
])('%j', (event, line) => {
  expect(eventLine({ time: 'T', ...event }).replace(/ +/g, ' ')).toBe(`T ${line}`);
});
