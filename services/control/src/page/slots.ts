import { inSync, type Placement } from '@weft/cluster';
import { counted, formatDuration } from '@weft/runtime';
import type { Move, Overview } from '../overview.ts';
import { type Html, html } from './html.ts';
import { bar, key, section, table } from './parts.ts';

const MOVES_SHOWN = 6;

const CELLS = {
  primary: 'primary',
  replica: 'replica',
  incoming: 'to be synchronised',
  lost: 'on a server that is down',
};

/** A row for each server and a column for each slot. */
export function slotsSection({ status, map }: Overview): Html {
  const slots = map.placements.length;
  const down = new Set(status.dataServers.filter(({ state }) => state === 'down').map(({ server }) => server.name));
  const kindOf = (placement: Placement, name: string): keyof typeof CELLS | undefined => {
    const isCurrent = inSync(placement).includes(name);
    if (!isCurrent && !placement.targets.includes(name)) return undefined;
    if (down.has(name)) return 'lost';
    if (!isCurrent) return 'incoming';
    return placement.primary === name ? 'primary' : 'replica';
  };
  const row = (name: string): Html => {
    const cells = map.placements.map((placement, slot) => {
      const kind = kindOf(placement, name);
      return (
        kind &&
        html`<rect class="${kind}" x="${slot}.07" width="0.86" height="1"><title>Slot ${slot}: ${CELLS[kind]}</title></rect>`
      );
    });
    return html`<span>${name}</span><svg viewBox="0 0 ${slots} 1" preserveAspectRatio="none" role="img" aria-label="The slots of ${name}">${cells}</svg>`;
  };
  return section(
    'slots',
    'Slot map',
    Object.entries(CELLS).map(([kind, meaning]) => key(kind, meaning)),
    slots === 0
      ? html`<p class="empty">The slots are placed when enough data servers have joined.</p>`
      : html`<div class="slots">
          ${status.dataServers.map(({ server }) => row(server.name))}
          <div class="x"><span>slot 0</span><span>${slots - 1}</span></div>
        </div>`,
  );
}

export function movesSection({ status, moves }: Overview): Html {
  if (moves.length === 0) return html`<section id="moves" hidden></section>`;
  const shown = moves.toSorted((a, b) => (b.progress ?? -1) - (a.progress ?? -1)).slice(0, MOVES_SHOWN);
  const progressOf = ({ progress, from, to }: Move): Html | string => {
    if (progress) return bar(progress, 'busy', `${Math.floor(progress * 100)}%`);
    const absent = status.dataServers.find(({ server, state }) => state === 'down' && [from, to].includes(server.name));
    return absent ? `waiting for ${absent.server.name}` : 'queued';
  };
  return section(
    'moves',
    'Moves',
    [
      `${counted(moves.length, 'copy', 'copies')} to go`,
      status.secondsLeft > 0 && `, about ${formatDuration(status.secondsLeft)}`,
      moves.length > shown.length && `; the first ${shown.length} are shown`,
    ],
    table(shown, [
      { title: 'Slot', cell: ({ slot }) => slot },
      { title: 'From', cell: ({ from }) => from },
      { title: 'To', cell: ({ to }) => to },
      { title: 'Kind', cell: ({ isNew }) => (isNew ? 'new copy' : 'catching up') },
      { title: 'Progress', cell: progressOf },
    ]),
  );
}
