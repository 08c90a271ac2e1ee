/** The status page, in Chromium. The page fetches the changes that these tests wait for by itself. */
import { bytesOfText } from '@weft/xdr';
import { beforeAll, expect, test } from 'vitest';
import { openBrowser } from '../../support/browser.ts';
import { eventually } from '../../support/eventually.ts';
import { get } from '../../support/http.ts';
import { createWithLayout, mount, startCluster, UNIT } from './clients.ts';
import { SLOTS, startReplicated } from './copies.ts';

let cluster;
let page;
const requests = [];
const complaints = [];

const shows = (selector, text) => eventually(async () => expect(await page.innerText(selector)).toMatch(text));
const count = (selector) => page.locator(selector).count();

beforeAll(async () => {
  [cluster, page] = await Promise.all([startReplicated(), openBrowser()]);
  page.on('request', (request) => requests.push(request.url()));
  page.on('console', (message) => complaints.push(message.text()));
  page.on('pageerror', (error) => complaints.push(error.message));
  await page.goto(`http://${cluster.host}:7480/`);
});

test('a healthy cluster: its servers and its slot map', async () => {
  expect(await page.title()).toBe('Weft: ok');
  await shows('#health', /Healthy/);
  await shows('#mds', new RegExp(`${cluster.endpoint}\\s+active`));
  expect(await page.locator('#ds .badge').allInnerTexts()).toEqual(['up', 'up', 'up']);
  expect(await Promise.all(['primary', 'replica', 'lost'].map((kind) => count(`#slots rect.${kind}`)))).toEqual([
    SLOTS,
    SLOTS,
    0,
  ]);
  expect(await page.isVisible('#moves')).toBe(false);
  await shows('#clients', /No client has mounted/);
});

test('throughput is live, and a client that uses no layout stands out', async () => {
  const direct = await createWithLayout(await mount(cluster, { owner: 'with a layout' }));
  const relayed = await (await mount(cluster, { owner: 'without one' })).openFile('relayed', { create: {} });
  await eventually(async () => {
    await direct.write(0n, Buffer.alloc(SLOTS * UNIT));
    await relayed.write(0n, Buffer.alloc(UNIT));
    expect(await page.innerText('#figures')).toMatch(/Writes\s+[\d.]+ [KM]iB\/s\s+Bypassed[^\n]+\s+\d\d%/);
    expect(await page.getAttribute('#traffic path.written', 'd')).toMatch(/^M.+L/);
  });
  await shows('#clients', /without one[^%]+\s0%.+with a layout[^%]+100%/s);
});

test('what a client says of itself stays text', async () => {
  const markup = `"'></bdi></table><img src=x onerror="document.title='changed'"><script>document.title='changed'</script>&amp;`;
  await mount(cluster, { owner: bytesOfText(`${markup}\u202e`), implementation: `<b>${'W'.repeat(5000)}` });
  const expectText = async () => {
    expect(await page.locator('#clients .name').allTextContents()).toContain(`${markup}?`);
    expect(await page.locator('#clients .software').allTextContents()).toContain(`<b>${'W'.repeat(253)}`);
    expect(await count('#clients :is(img, script, b, [onerror])')).toBe(0);
    expect(await page.title()).toBe('Weft: ok');
    expect(await page.$eval('#clients .scroll', (box) => box.scrollWidth - box.clientWidth)).toBe(0);
  };
  await eventually(expectText);
  await page.reload();
  await expectText();
});

test('a degraded cluster: the reason, the server, its slots and the copies that wait for it', async () => {
  await cluster.kill('ds-2');
  await shows('#health', /Degraded\s+4 of 6 slots have fewer than 2 copies; down: ds-2/);
  expect(await page.title()).toBe('Weft: degraded');
  expect(await page.locator('#ds .badge').allInnerTexts()).toEqual(['up', 'down', 'up']);
  await shows('#moves', /4 copies to go(.+ds-2\s+catching up\s+waiting for ds-2){4}/s);
  expect([await count('#slots rect.lost'), await count('#slots rect.primary')]).toEqual([4, SLOTS]);

  await cluster.start();
  await shows('#health', /Healthy/);
});

test('it has loaded nothing from elsewhere, and Chromium has had no complaint', () => {
  expect(new Set(requests.map((url) => new URL(url).host))).toEqual(new Set([`${cluster.host}:7480`]));
  expect(complaints).toEqual([]);
});

test('it never passes old news for current', async () => {
  await cluster.etcd.kill();
  await shows('#health', /Unknown\s+Control cannot read the cluster's state: .*etcd/);
  await cluster.kill('control');
  await page.locator('#stale', { hasText: 'Control does not answer' }).waitFor();
});

test('`up` serves it too, and says where', async () => {
  const up = await startCluster({ dataServers: 1 });
  const url = `http://${up.host}:7480/`;
  expect(up.process('up').stdout).toContain(url);
  expect(await get(url)).toMatchObject({ status: 200, body: expect.stringContaining('<title>Weft: ok</title>') });
});
