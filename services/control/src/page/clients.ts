import { bypassShare, bytesOf, type ListClientsResponse, type NfsClient } from '@weft/proto';
import { formatBytes, formatShare, printable } from '@weft/runtime';
import { type Html, html } from './html.ts';
import { badge, bar, section, table, UNKNOWN } from './parts.ts';

/** `listing` is undefined when no metadata server gave one. */
export function clientsSection(listing: ListClientsResponse | undefined): Html {
  if (!listing?.clients.length) {
    const why = listing ? 'No client has mounted the cluster.' : 'No metadata server has said who its clients are.';
    return section('clients', 'Clients', '', html`<p class="empty">${why}</p>`);
  }
  const { clients, more } = listing;
  return section(
    'clients',
    'Clients',
    more > 0 && html`the busiest ${clients.length} of ${clients.length + more}; <code>weft clients</code> lists all`,
    table(clients, [
      {
        title: 'Client',
        cell: ({ name, implementation }) => [supplied('name', name), supplied('software', implementation)],
      },
      { title: 'Address', cell: ({ address }) => address },
      { title: 'NFS', cell: ({ version }) => version },
      { title: 'State', cell: ({ state }) => badge(state) },
      { title: 'Bypasses the mds', cell: share },
      {
        title: 'Moved',
        isNumber: true,
        cell: ({ direct, throughMds }) => formatBytes(bytesOf(direct) + bytesOf(throughMds)),
      },
      { title: 'Opens', isNumber: true, cell: ({ opens }) => opens },
      { title: 'Locks', isNumber: true, cell: ({ locks }) => locks },
      { title: 'ID', cell: ({ id }) => html`<code>${id}</code>` },
    ]),
  );
}

/** What a client has said of itself can neither turn the text around it nor push it out of sight. */
function supplied(kind: string, text: string): Html {
  return html`<bdi class="${kind}" title="${printable(text)}">${printable(text)}</bdi>`;
}

function share(client: NfsClient): Html | string {
  const fraction = bypassShare(client);
  return fraction === undefined ? UNKNOWN : bar(fraction, fraction < 0.9 ? 'warn' : 'good', formatShare(fraction));
}
