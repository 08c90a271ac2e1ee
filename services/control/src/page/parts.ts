/** The pieces that several sections of the page use. */
import { formatBytes } from '@weft/runtime';
import { type Content, type Html, html } from './html.ts';

export const UNKNOWN = '–';

const TONES: Readonly<Record<string, 'good' | 'busy' | 'warn' | 'bad'>> = {
  ...{ ok: 'good', up: 'good', active: 'good', standby: 'good' },
  ...{ rebalancing: 'busy', draining: 'busy', syncing: 'busy', reclaiming: 'busy' },
  ...{ degraded: 'warn', silent: 'warn' },
  ...{ unavailable: 'bad', unknown: 'bad', down: 'bad' },
};

export function toneOf(state: string): string {
  return TONES[state] ?? 'plain';
}

export function badge(state: string): Html {
  return html`<span class="badge ${toneOf(state)}">${state}</span>`;
}

/** Each is replaced by itself when the page is refreshed. */
export function section(id: string, title: string, note: Content, body: Content): Html {
  return html`<section id="${id}" class="card"><header><h2>${title}</h2><p>${note}</p></header>${body}</section>`;
}

export interface Column<Row> {
  readonly title: string;
  readonly isNumber?: boolean;
  cell(row: Row): Content;
}

export function table<Row>(rows: readonly Row[], columns: readonly Column<Row>[]): Html {
  const kind = ({ isNumber }: Column<Row>): string => (isNumber ? 'number' : '');
  const line = (row: Row): Html =>
    html`<tr>${columns.map((column) => html`<td class="${kind(column)}">${column.cell(row)}</td>`)}</tr>`;
  return html`<div class="scroll"><table>
    <thead><tr>${columns.map((column) => html`<th class="${kind(column)}">${column.title}</th>`)}</tr></thead>
    <tbody>${rows.map(line)}</tbody>
  </table></div>`;
}

export function bar(fraction: number, tone: string, label: Content): Html {
  return html`<span class="bar"><progress class="${tone}" value="${fraction.toFixed(3)}"></progress>${label}</span>`;
}

export function key(kind: string, meaning: string): Html {
  return html`<span class="key"><i class="${kind}"></i>${meaning}</span>`;
}

export function formatRate(bytesPerSecond: number | undefined): string {
  return bytesPerSecond === undefined ? UNKNOWN : `${formatBytes(Math.round(bytesPerSecond))}/s`;
}
