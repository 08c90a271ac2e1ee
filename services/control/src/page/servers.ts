import type { DataServerUsage } from '@weft/proto';
import { counted, formatBytes } from '@weft/runtime';
import type { Status } from '../status.ts';
import type { Sample } from '../throughput.ts';
import { type Html, html } from './html.ts';
import { badge, bar, formatRate, section, table, UNKNOWN } from './parts.ts';

export function metadataServersSection({ metadataServers, metadataCopies }: Status): Html {
  return section(
    'mds',
    'Metadata servers',
    counted(metadataCopies, 'copy', 'copies'),
    table(
      metadataServers.toSorted((a, b) =>
        a.server.nfsAddress.localeCompare(b.server.nfsAddress, 'en', { numeric: true }),
      ),
      [
        { title: 'Address', cell: ({ server }) => server.nfsAddress },
        { title: 'Role', cell: ({ role, activity }) => [badge(role), activity?.inGrace && ' in grace'] },
        { title: 'Opens', isNumber: true, cell: ({ activity }) => activity?.opens ?? UNKNOWN },
        { title: 'Locks', isNumber: true, cell: ({ activity }) => activity?.locks ?? UNKNOWN },
        { title: 'Layouts', isNumber: true, cell: ({ activity }) => activity?.layouts ?? UNKNOWN },
      ],
    ),
  );
}

export function dataServersSection({ dataServers, copies }: Status, now: Sample | undefined): Html {
  return section(
    'ds',
    'Data servers',
    `${counted(copies, 'copy', 'copies')} of each slot`,
    table(dataServers, [
      {
        title: 'Name',
        cell: ({ server }) => html`<b>${server.name}</b>${server.zone && html` <small>${server.zone}</small>`}`,
      },
      { title: 'Address', cell: ({ server }) => server.nfsAddress },
      { title: 'State', cell: ({ state }) => badge(state) },
      { title: 'Disk', cell: ({ usage }) => (usage ? disk(usage) : UNKNOWN) },
      { title: 'Leads', isNumber: true, cell: ({ slots }) => slots },
      { title: 'Copies', isNumber: true, cell: ({ copies }) => copies },
      { title: 'Reads', isNumber: true, cell: ({ server }) => formatRate(now?.dataServers.get(server.name)?.read) },
      { title: 'Writes', isNumber: true, cell: ({ server }) => formatRate(now?.dataServers.get(server.name)?.written) },
    ]),
  );
}

function disk({ totalBytes, freeBytes }: DataServerUsage): Html {
  const used = 1 - Number(freeBytes) / Math.max(1, Number(totalBytes));
  return bar(used, used > 0.95 ? 'bad' : used > 0.85 ? 'warn' : 'plain', `${formatBytes(Number(freeBytes))} free`);
}
