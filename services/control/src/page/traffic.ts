import { directRate, HISTORY_MS, type Sample } from '../throughput.ts';
import { type Html, html } from './html.ts';
import { formatRate, key, section } from './parts.ts';

const LEAST_SCALE = 2 ** 20;

const LINES: readonly { readonly kind: string; readonly meaning: string; rate(sample: Sample): number }[] = [
  { kind: 'relayed', meaning: 'through the mds', rate: ({ throughMds }) => throughMds.read + throughMds.written },
  { kind: 'written', meaning: 'direct writes', rate: (sample) => directRate(sample).written },
  { kind: 'read', meaning: 'direct reads', rate: (sample) => directRate(sample).read },
];

export function trafficSection(history: readonly Sample[], nowMs: number): Html {
  const highest = Math.max(LEAST_SCALE, ...history.flatMap((sample) => LINES.map(({ rate }) => rate(sample))));
  const scale = 2 ** Math.ceil(Math.log2(highest));
  const path = (rate: (sample: Sample) => number): string =>
    history
      .map((sample, index) => {
        const [x, y] = [100 - (100 * (nowMs - sample.atMs)) / HISTORY_MS, 100 - (100 * rate(sample)) / scale];
        return `${index === 0 || sample.followsGap ? 'M' : 'L'}${x.toFixed(2)} ${y.toFixed(2)}`;
      })
      .join('');
  return section(
    'traffic',
    'Throughput',
    LINES.toReversed().map(({ kind, meaning }) => key(kind, meaning)),
    html`<div class="chart">
      <div class="y"><span>${formatRate(scale)}</span><span>${formatRate(scale / 2)}</span><span>0</span></div>
      <svg viewBox="0 0 100 100" preserveAspectRatio="none" role="img" aria-label="Throughput in the last three minutes">
        <path class="grid" d="M0 0H100M0 50H100M0 100H100"/>
        ${LINES.map(({ kind, rate }) => html`<path class="${kind}" d="${path(rate)}"/>`)}
      </svg>
      <div class="x"><span>3 min ago</span><span>2 min</span><span>1 min</span><span>now</span></div>
    </div>`,
  );
}
