import type { Monitor } from '@weft/monitoring';
import type { ListClientsResponse } from '@weft/proto';
import { errorMessage } from '@weft/runtime';
import type { Overview } from '../overview.ts';
import type { Throughput } from '../throughput.ts';
import { ICON, SCRIPT, STYLE } from './assets.ts';
import { clientsSection } from './clients.ts';
import { type Html, html } from './html.ts';
import { dataServersSection, metadataServersSection } from './servers.ts';
import { movesSection, slotsSection } from './slots.ts';
import { figuresSection, healthSection } from './summary.ts';
import { trafficSection } from './traffic.ts';

const CLIENTS_SHOWN = 50;

export interface PageSources {
  readonly clusterId: string;
  readonly throughput: Throughput;
  overview(): Promise<Overview>;
  busiestClients(limit: number): Promise<ListClientsResponse>;
}

/** The page is made here, whole. Its script only fetches it again. */
export function addStatusPage({ pages }: Monitor, sources: PageSources): void {
  pages.set('/', async () => ({ type: 'text/html; charset=utf-8', body: (await statusPage(sources)).source }));
  pages.set('/page.css', () => ({ type: 'text/css; charset=utf-8', body: STYLE }));
  pages.set('/page.js', () => ({ type: 'text/javascript; charset=utf-8', body: SCRIPT }));
  pages.set('/icon.svg', () => ({ type: 'image/svg+xml', body: ICON }));
}

async function statusPage({ clusterId, throughput, overview, busiestClients }: PageSources): Promise<Html> {
  const listing = busiestClients(CLIENTS_SHOWN).catch(() => undefined);
  const seen = await overview().catch(errorMessage);
  if (typeof seen === 'string')
    return frame(clusterId, 'unknown', [healthSection('unknown', `Control cannot read the cluster's state: ${seen}`)]);

  const { status } = seen;
  const clients = await listing;
  const nowMs = performance.now();
  const [history, now] = [throughput.history(nowMs), throughput.current(nowMs)];
  return frame(clusterId, status.health, [
    healthSection(status.health, status.reason),
    figuresSection(status, history, now),
    trafficSection(history, nowMs),
    metadataServersSection(status),
    dataServersSection(status, now),
    slotsSection(seen),
    movesSection(seen),
    clientsSection(clients),
  ]);
}

/** Its addresses are relative, so that it works below a proxy's prefix. */
function frame(clusterId: string, health: string, sections: readonly Html[]): Html {
  return html`<!doctype html>
<html lang="en">
<head>
  <meta charset="utf-8">
  <meta name="viewport" content="width=device-width, initial-scale=1">
  <title>Weft: ${health}</title>
  <link rel="icon" href="icon.svg">
  <link rel="stylesheet" href="page.css">
  <script type="module" src="page.js"></script>
</head>
<body>
  <header><img src="icon.svg" alt=""><h1>Weft</h1><p>cluster <code>${clusterId}</code></p><a href="metrics">Metrics</a></header>
  <p id="stale" role="alert" hidden></p>
  <main>${sections}</main>
</body>
</html>
`;
}
