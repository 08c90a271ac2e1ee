/** The alert rules under promtool. Series have one value a minute. */
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { REPOSITORY } from '../../support/cluster.ts';
import { run } from '../../support/process.ts';
import { ALERT_RULES } from '../../support/prometheus.ts';
import { temporaryFolder } from '../../support/scope.ts';

const MDS = { role: 'mds', server: '192.0.2.2:2049', instance: '192.0.2.2:7481' };
const DS = { role: 'ds', server: 'ds-1', instance: '192.0.2.3:7482' };
const CONTROL = { role: 'control' };

const series = (name, labels, values) => [
  { series: `${name}{${Object.entries(labels).map(([label, value]) => `${label}="${value}"`)}}`, values },
];
/** Two replicas report it, and one alert must come of that. */
const ofControl = (name, labels, values) =>
  ['a', 'b'].flatMap((pod) => series(name, { ...CONTROL, ...labels, pod, instance: `${pod}:7480` }, values));
const disk = (free) => [...series('weft_disk_size_bytes', DS, '100x40'), ...series('weft_disk_free_bytes', DS, free)];
const buckets = (name, labels, byBound) =>
  Object.entries(byBound).flatMap(([le, values]) => series(`${name}_bucket`, { ...labels, le }, values));

/** The alert, its input, the last minute at which it is quiet and one at which it fires, its labels and its summary. */
const CASES = [
  [
    'WeftUnavailable',
    ofControl('weft_cluster_health', { health: 'unavailable' }, '0 1 0 0 1x10'),
    [4, 5],
    { ...CONTROL, severity: 'critical' },
    'Some data, or the metadata server, is out of reach, and clients are waiting.',
  ],
  ['WeftDegraded', ofControl('weft_slots_degraded', {}, '0 40x10'), [5, 6], CONTROL, '40 slots have too few copies.'],
  [
    'WeftHealthUnknown',
    ofControl('weft_cluster_health', { health: 'ok' }, '1 1 stale'),
    [6, 7],
    { severity: 'critical' },
    'No control replica reports. Without control and etcd, a data server that fails is not replaced.',
  ],
  [
    'WeftDataServerDown',
    [
      ...ofControl('weft_data_server_state', { data_server: 'ds-1', state: 'up' }, '1x10'),
      ...ofControl('weft_data_server_state', { data_server: 'ds-1', state: 'down' }, '0x10'),
      ...ofControl('weft_data_server_state', { data_server: 'ds-2', state: 'down' }, '0 1x10'),
    ],
    [5, 6],
    { ...CONTROL, data_server: 'ds-2' },
    'The data server ds-2 is down.',
  ],
  [
    'WeftStandbyLost',
    ofControl('weft_metadata_copies', {}, '1x9 2 1x10'),
    [15, 16],
    CONTROL,
    'The cluster had a standby metadata server, and now has one copy of the metadata.',
  ],
  ...[
    series('weft_mds_state', { ...MDS, state: 'syncing' }, '0 1x20'),
    series('weft_journal_lag_entries', MDS, '200 9000x20'),
  ].map((input) => [
    'WeftJournalLagging',
    input,
    [15, 16],
    MDS,
    'The metadata server 192.0.2.2:2049 does not keep up with the journal.',
  ]),
  [
    'WeftJournalSlow',
    buckets('weft_journal_append_duration_seconds', MDS, {
      0.25: '0+100x10 1000x20',
      1: '0+100x31',
      '+Inf': '0+100x31',
    }),
    [20, 22],
    MDS,
    'A tenth of the changes to the metadata wait over 250 ms for the journal.',
  ],
  [
    'WeftRepairStalled',
    ofControl('weft_sync_remaining_copies', {}, '50-1x40 10x40'),
    [68, 71],
    CONTROL,
    'A repair or a move has made no progress for half an hour.',
  ],
  ['WeftDiskFilling', disk('16x9 10x30'), [19, 20], DS, 'ds-1 has 10% of its disk left.'],
  ['WeftDiskFull', disk('4x9 2x30'), [10, 11], { ...DS, severity: 'critical' }, 'ds-1 has 2% of its disk left.'],
  [
    'WeftIoThroughMds',
    [
      ...series('weft_io_bytes_total', { ...DS, path: 'direct', direction: 'write' }, '0+6000000000x40'),
      ...series('weft_io_bytes_total', { ...MDS, path: 'mds', direction: 'write' }, `0x10 0+${600 * 2 ** 20}x30`),
    ],
    [26, 27],
    MDS,
    '10MiB/s pass through the metadata server: some client is not using pNFS.',
  ],
  [
    'WeftNfsErrors',
    [
      ...series('weft_nfs_errors_total', { ...MDS, operation: 'LOOKUP', status: 'NOENT' }, '0+500x20'),
      ...series('weft_nfs_errors_total', { ...DS, operation: 'WRITE', status: 'NOSPC' }, '0x9 1x10'),
    ],
    [9, 10],
    { ...DS, status: 'NOSPC' },
    'ds-1 has answered clients with NOSPC.',
  ],
  [
    'WeftEventLoopStalls',
    [
      ...series('weft_event_loop_delay_seconds_count', DS, '0+1000x30'),
      ...buckets('weft_event_loop_delay_seconds', DS, { 0.5: '0+1000x10 10999+999x19' }),
    ],
    [12, 15],
    DS,
    '192.0.2.3:7482 keeps stalling for over half a second. A stall of 2 s costs a server its lease.',
  ],
  [
    'WeftFeedStalled',
    series('weft_feed_connected', MDS, '0 1 0x10'),
    [6, 7],
    MDS,
    'File events do not reach NATS. They wait in the journal, as far as its limit allows.',
  ],
  [
    'WeftFeedGap',
    series('weft_feed_gaps_total', MDS, '0x9 1x10'),
    [9, 10],
    MDS,
    'The feed of file changes has a gap, so its readers have to scan.',
  ],
];

test('every alert has a case, and the manual says what to do about it', async () => {
  const names = (await readFile(ALERT_RULES, 'utf8')).match(/(?<=- alert: )\w+/g);
  expect(new Set(CASES.map(([name]) => name))).toEqual(new Set(names));
  const manual = await readFile(join(REPOSITORY, 'docs/monitoring.md'), 'utf8');
  expect(new Set(manual.match(/(?<=`)Weft\w+/g))).toEqual(new Set(names));
});

test('each alert is quiet until its condition has lasted, and then fires once', async () => {
  const tests = CASES.map(([alertname, input, [quiet, firing], labels, summary]) => ({
    name: alertname,
    interval: '1m',
    input_series: input,
    alert_rule_test: [
      ...Array.from({ length: quiet + 1 }, (_, minute) => ({ alertname, eval_time: `${minute}m`, exp_alerts: [] })),
      {
        alertname,
        eval_time: `${firing}m`,
        exp_alerts: [{ exp_labels: { severity: 'warning', ...labels }, exp_annotations: { summary } }],
      },
    ],
  }));
  const file = join(await temporaryFolder(), 'tests.json');
  await writeFile(file, JSON.stringify({ rule_files: [ALERT_RULES], tests }));
  const { code, stdout, stderr } = await run(['promtool', 'test', 'rules', file]);
  expect(code, stdout + stderr).toBe(0);
  expect(stdout).toContain('SUCCESS');
});
