/**
 * What the metrics cost, in processor time: `test/tools/run-typescript bench/metrics-cost.ts`, after `npm run bench`
 * has built the load generator. The difference is far smaller than that between two runs of the benchmark, so it is
 * measured by itself.
 */
import { OPERATIONS } from '@weft/nfs';
import { moreTelling, NfsStatistics } from '../packages/nfs-server/src/statistics.ts';
import { ClientTraffic } from '../services/ds/src/client-traffic.ts';
import { get, HTTP_PORTS } from '../test/support/http.ts';
import { Scope } from '../test/support/scope.ts';
import { LOADS } from './loads.ts';
import { parseOptions } from './options.ts';
import { type Server, startWeft } from './servers.ts';
import { cpuTicks } from './usage.ts';

const REQUESTS = 5_000_000;
const SCRAPES = 200;
const SCRAPE_INTERVAL_MS = 15_000;
const TICK_MS = 10;

/** All that a server does for the metrics of one request: the most operations that the load sends, and a client's bytes. */
function nanosecondsARequest(): number {
  const statistics = new NfsStatistics();
  const traffic = new ClientTraffic();
  const operations = (['SEQUENCE', 'PUTFH', 'OPEN', 'GETFH', 'CLOSE'] as const).map((name) => OPERATIONS[name].number);
  const holders = [1n, 2n, 3n, 4n].map((client) => String(2n ** 62n + client));
  const before = process.cpuUsage();
  for (let request = 0; request < REQUESTS; request++) {
    const startedAtMs = performance.now();
    let main = 0;
    for (const operation of operations) {
      main = moreTelling(main, operation);
      statistics.succeeded(operation);
    }
    traffic.of(holders[request % holders.length] as string).readBytes += 4096;
    statistics.answered(main, performance.now() - startedAtMs);
  }
  const { user, system } = process.cpuUsage(before);
  return ((user + system) * 1000) / REQUESTS;
}

/** In all of the cluster's processes. */
async function millisecondsAScrape({ target, pids }: Server): Promise<number> {
  const ticks = (): number => Object.values(pids).reduce((sum, pid) => sum + cpuTicks(pid), 0);
  const before = ticks();
  for (let scrape = 0; scrape < SCRAPES; scrape++) await get(`http://${target.split(':')[0]}:${HTTP_PORTS.up}/metrics`);
  return ((ticks() - before) * TICK_MS) / SCRAPES;
}

const percent = (fraction: number): string => `${(fraction * 100).toFixed(2)}%`;

const options = parseOptions();
await Scope.around(async () => {
  const costNs = nanosecondsARequest();
  console.log(`The metrics of a request: ${costNs.toFixed(0)} ns`);
  const server = await startWeft(options);
  // The second round has the code compiled, and so the cheapest requests.
  await LOADS.speed.run(server, options);
  for (const { phase, seconds, ops_per_s, server_cpu_s } of await LOADS.speed.run(server, options)) {
    const requestNs = (server_cpu_s * 1e9) / (ops_per_s * seconds);
    console.log(
      `${phase}: ${(requestNs / 1000).toFixed(1)} µs a request, of which that is ${percent(costNs / requestNs)}`,
    );
  }
  const scrapeMs = await millisecondsAScrape(server);
  console.log(`A scrape: ${scrapeMs.toFixed(1)} ms, or ${percent(scrapeMs / SCRAPE_INTERVAL_MS)} of a core every 15 s`);
});
process.exit();
