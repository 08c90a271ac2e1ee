/** A real Prometheus scrapes a cluster under load. */
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { op } from '@weft/nfs-client';
import { beforeAll, expect, test } from 'vitest';
import { REPOSITORY } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { get, httpUrlIn, metric } from '../../support/http.ts';
import { TestNats } from '../../support/nats.ts';
import { run } from '../../support/process.ts';
import { DASHBOARD, Prometheus } from '../../support/prometheus.ts';
import { temporaryFolder } from '../../support/scope.ts';
import { startReplicated } from '../../support/standbys.ts';
import { createWithLayout, lock, mount, statusOf, UNIT } from './clients.ts';
import { Workload } from './workload.ts';

let cluster;
let prometheus;
let urls;

const scrape = async (name) => (await get(`${urls[name]}/metrics`)).body;
const scrapeAll = () => Promise.all(Object.keys(urls).map(scrape));

beforeAll(async () => {
  const flags = ['--any-port', '--squash', 'none'];
  const started = await startReplicated({
    flags,
    controlFlags: ['--replicas', 2, '--slots', 6, '--stripe-unit', '64K', '--nats', (await TestNats.start()).url],
  });
  const standby = await started.addStandby();
  cluster = started.cluster;
  urls = Object.fromEntries(['control', 'mds', 'ds-1', 'ds-2'].map((name) => [name, httpUrlIn(cluster.logs(name))]));
  urls.standby = httpUrlIn(standby.process.stderr);
  prometheus = await Prometheus.start(Object.values(urls));
});

test('the figures are those of what a client did', async () => {
  const client = await mount(cluster);
  const file = await createWithLayout(client);
  await file.write(0n, Buffer.alloc(4 * UNIT));
  await file.read(0n, UNIT);
  await lock(client, file);
  await cluster.json('recall', file.name);
  file.layout = undefined;
  await file.write(0n, Buffer.alloc(1000));
  expect(await statusOf(client.mds.call(op.PUTROOTFH(), op.LOOKUP({ name: 'missing' })))).toBe('NOENT');

  const [control, mds, ds1, ds2, standby] = await scrapeAll();
  const dataServers = ds1 + ds2;
  expect({
    written: metric(dataServers, 'weft_io_bytes_total', { path: 'direct', direction: 'write' }),
    read: metric(dataServers, 'weft_io_bytes_total', { path: 'direct', direction: 'read' }),
    relayed: metric(mds, 'weft_io_bytes_total', { path: 'mds' }),
    writes: [ds1, ds2, mds].map((each) => metric(each, 'weft_nfs_operations_total', { operation: 'WRITE' })),
    timedWrites: metric(dataServers, 'weft_nfs_request_duration_seconds_count', { operation: 'WRITE' }),
    timedOpens: metric(mds, 'weft_nfs_request_duration_seconds_bucket', { operation: 'OPEN', le: '10' }),
    errors: [
      metric(mds, 'weft_nfs_errors_total', { operation: 'LOOKUP', status: 'NOENT' }),
      metric(mds, 'weft_nfs_errors_total'),
    ],
    state: ['clients', 'opens', 'locks', 'layouts'].map((name) => metric(mds, `weft_${name}`)),
    revoked: metric(mds, 'weft_layout_recalls_total', { outcome: 'revoked' }),
    fences: metric(mds, 'weft_fences_total'),
    roles: [
      metric(mds, 'weft_mds_state', { state: 'active' }),
      metric(standby, 'weft_mds_state', { state: 'standby' }),
    ],
    cluster: ['metadata_copies', 'slots', 'slots_degraded', 'data_server_copies'].map((name) =>
      metric(control, `weft_${name}`),
    ),
  }).toEqual({
    written: 4 * UNIT,
    read: UNIT,
    relayed: 1000,
    writes: [2, 2, 1],
    timedWrites: 4,
    timedOpens: 1,
    errors: [1, 1],
    state: [1, 1, 1, 0],
    revoked: 1,
    fences: 1,
    roles: [1, 1],
    cluster: [2, 6, 0, 12],
  });
  await eventually(async () => expect(metric(await scrape('standby'), 'weft_journal_lag_entries')).toBe(0));
});

test('clients, their files and their made-up operations add one label value between them', async () => {
  const seriesOf = (text) => new Set(text.match(/^weft_\S+/gm));
  const visit = async (number) => {
    const client = await mount(cluster);
    await createWithLayout(client);
    const step = op.PUTROOTFH();
    await statusOf(client.mds.call({ ...step, operation: { ...step.operation, number } }));
  };
  await visit(5000);
  const before = await scrape('mds');
  for (const number of [1, 5001, 2 ** 32 - 1]) await visit(number);
  const after = await scrape('mds');
  expect(seriesOf(after)).toEqual(seriesOf(before));
  expect(metric(after, 'weft_nfs_errors_total', { operation: 'OTHER', status: 'OP_ILLEGAL' })).toBe(4);
});

test('promtool finds no fault with any server, and the manual lists exactly these metrics', async () => {
  const pages = await scrapeAll();
  const file = join(await temporaryFolder(), 'metrics');
  for (const page of pages) {
    await writeFile(file, page);
    expect(await run(['sh', '-c', 'promtool check metrics < "$0"', file])).toEqual({ code: 0, stdout: '', stderr: '' });
  }
  const manual = await readFile(join(REPOSITORY, 'docs/monitoring.md'), 'utf8');
  expect(new Set(manual.match(/(?<=`)(weft|process)_\w+/g))).toEqual(
    new Set(pages.join('').match(/(?<=^# TYPE )\w+/gm)),
  );
});

test('every query of the dashboard and the alerts names series that exist', async () => {
  const workload = await Workload.start(cluster, 1);
  const { panels, templating } = JSON.parse(await readFile(DASHBOARD, 'utf8'));
  const targets = panels.flatMap((panel) => panel.targets ?? []);
  const filledIn = (query) => query.replaceAll('$namespace', '.*').replaceAll('$__rate_interval', '1m');
  await eventually(async () => expect(await prometheus.query('up == 1')).toHaveLength(5));

  const rules = await prometheus.rules();
  const queries = [...targets, ...rules, ...templating.list].map(({ expr, query }) => filledIn(expr ?? query));
  const selectors = new Set(queries.flatMap((query) => query.match(/\b(weft|process)_\w+(\{[^}]*\})?/g) ?? []));
  expect(Math.min(targets.length, rules.length, selectors.size)).toBeGreaterThan(10);
  for (const selector of selectors)
    await eventually(async () => expect(await prometheus.query(selector), selector).not.toEqual([]));

  const client = await mount(cluster);
  for (const { expr, legendFormat } of targets) {
    await eventually(async () => {
      await createWithLayout(client);
      const drawn = (await prometheus.query(filledIn(expr))).filter(({ value }) => Number.isFinite(value));
      const labels = drawn.flatMap(({ metric }) => Object.keys(metric));
      expect(drawn, expr).not.toEqual([]);
      expect(labels, expr).toEqual(expect.arrayContaining(legendFormat.match(/(?<=\{\{)\w+/g) ?? []));
    });
  }
  expect((await prometheus.rules()).filter(({ health }) => health !== 'ok')).toEqual([]);
  await workload.stop();
});

test('the loss of a data server reaches the alerts, and its repair the metrics', async () => {
  const raised = async () =>
    (await prometheus.rules()).filter(({ state }) => state !== 'inactive').map(({ name }) => name);
  expect(await raised()).not.toContain('WeftDataServerDown');
  await cluster.kill('ds-2');
  await eventually(async () =>
    expect(await raised()).toEqual(expect.arrayContaining(['WeftDegraded', 'WeftDataServerDown'])),
  );
  await eventually(async () => expect(metric(await scrape('control'), 'weft_sync_remaining_copies')).toBe(6));
  const client = await mount(cluster);
  await eventually(async () => (await createWithLayout(client)).write(0n, Buffer.alloc(UNIT, 1), 'fileSync'));

  await cluster.start();
  expect(metric(await scrape('control'), 'weft_sync_remaining_copies')).toBe(0);
  expect(metric(await scrape('ds-1'), 'weft_sync_sent_bytes_total')).toBeGreaterThanOrEqual(UNIT);
  await eventually(async () => expect(await raised()).not.toContain('WeftDegraded'));
});
