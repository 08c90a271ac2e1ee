/** Draws the ratios in the documents' tables. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { REPOSITORY } from '../test/support/cluster.ts';

const CHARTS = [
  {
    name: 'benchmark',
    column: 'Ratio',
    line: 1,
    legend: "Weft's speed over Ganesha's; the line is 1",
    isGood: 'above',
  },
  {
    name: 'growth',
    column: 'Growth',
    line: 1.5,
    legend: 'Cost at ten times the size; the line is 1.5',
    isGood: 'below',
  },
] as const;

const ROW = 20;
const LEFT = 360;
const UNIT = 100;
const LONGEST = 3.5;

/** A row without a value is a heading. */
function rowsOf(markdown: string, column: string): { label: string; value?: number }[] {
  let heading = '';
  let index = -1;
  return markdown.split('\n').flatMap((line) => {
    if (line.startsWith('#')) heading = line.replace(/^#+ /, '');
    const cells = line.startsWith('|') ? line.split('|').map((cell) => cell.trim()) : [];
    if (cells.length === 0 || cells.includes(column)) {
      index = cells.indexOf(column);
      return index < 0 ? [] : [{ label: heading }];
    }
    const value = Number.parseFloat(cells[index] ?? '');
    return Number.isNaN(value) ? [] : [{ label: (cells[1] ?? '').replace(/`|, (CPU µs|ms|\w+\/s)$/g, ''), value }];
  });
}

for (const { name, column, line, legend, isGood } of CHARTS) {
  const path = join(REPOSITORY, 'docs', name);
  const rows = rowsOf(readFileSync(`${path}.md`, 'utf8'), column);
  const [width, height] = [LEFT + LONGEST * UNIT + 50, (rows.length + 2) * ROW];
  const shapes = rows.map(({ label, value }, index) => {
    const y = (index + 2) * ROW;
    if (value === undefined) return `<text x="8" y="${y}" font-weight="bold">${label}</text>`;
    const length = Math.round(Math.min(value, LONGEST) * UNIT);
    const fill = value >= line === (isGood === 'above') ? '#2b7bba' : '#d9822b';
    const bar = `<rect x="${LEFT}" y="${y - 12}" width="${length}" height="14" fill="${fill}"/>`;
    return `<text x="20" y="${y}">${label}</text>${bar}<text x="${LEFT + length + 6}" y="${y}">${value.toFixed(2)}</text>`;
  });
  const parts = [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" font-family="sans-serif" font-size="12">`,
    `<title>${legend}</title><rect width="100%" height="100%" fill="white"/>`,
    `<text x="${LEFT}" y="${ROW}">${legend}</text>`,
    `<path d="M${LEFT + line * UNIT} ${1.4 * ROW}V${height - 8}" stroke="#999"/>`,
    ...shapes,
    '</svg>\n',
  ];
  writeFileSync(`${path}.svg`, parts.join('\n'));
}
