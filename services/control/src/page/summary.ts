import { formatBytes, formatShare } from '@weft/runtime';
import type { Status } from '../status.ts';
import { directRate, type Rate, type Sample } from '../throughput.ts';
import { type Html, html } from './html.ts';
import { formatRate, toneOf, UNKNOWN } from './parts.ts';

const HEADLINES: Readonly<Record<string, string>> = {
  ok: 'Healthy',
  rebalancing: 'Rebalancing',
  degraded: 'Degraded',
  unavailable: 'Unavailable',
  unknown: 'Unknown',
};

export function healthSection(health: string, reason: string): Html {
  return html`<section id="health" class="${toneOf(health)}" role="status">
    <h2>${HEADLINES[health] ?? health}</h2><p>${reason || 'Every slot has all its copies, evenly placed'}</p>
  </section>`;
}

export function figuresSection(status: Status, history: readonly Sample[], now: Sample | undefined): Html {
  const total = (rates: Rate[]): number => rates.reduce((sum, { read, written }) => sum + read + written, 0);
  const [direct, relayed] = [total(history.map(directRate)), total(history.map(({ throughMds }) => throughMds))];
  const rate = (direction: keyof Rate): string =>
    formatRate(now && directRate(now)[direction] + now.throughMds[direction]);
  // Servers that share a file system count once, as they do for `df`.
  const usages = status.dataServers.flatMap(({ state, usage }) => (state === 'up' && usage ? [usage] : []));
  const disks = new Map(usages.map(({ fileSystem, freeBytes }) => [fileSystem, Number(freeBytes)]));
  const freeBytes = [...disks.values()].reduce((sum, bytes) => sum + bytes, 0) / status.copies;
  const figures = {
    Reads: rate('read'),
    Writes: rate('written'),
    'Bypassed the mds, last 3 min': direct + relayed > 0 ? formatShare(direct / (direct + relayed)) : UNKNOWN,
    Clients: status.metadataServers.find(({ activity }) => activity)?.activity?.clients ?? UNKNOWN,
    'Room for files': disks.size > 0 ? formatBytes(Math.floor(freeBytes)) : UNKNOWN,
  };
  return html`<section id="figures"><dl>
    ${Object.entries(figures).map(([name, value]) => html`<div class="card"><dt>${name}</dt><dd>${value}</dd></div>`)}
  </dl></section>`;
}
