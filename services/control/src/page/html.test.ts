import { expect, test } from 'vitest';
import { html } from './html.ts';

test('values are text, in an element and in an attribute, and nested markup is escaped once', () => {
  const text = `"'><b>&`;
  const escaped = '&#34;&#39;&#62;&#60;b&#62;&#38;';
  expect(html`<p title="${text}">${[html`<i>${text}</i>`, text, 0, false, undefined]}</p>`.source).toBe(
    `<p title="${escaped}"><i>${escaped}</i>${escaped}0</p>`,
  );
});
