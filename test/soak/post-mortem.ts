import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Soak } from './soak.ts';

const LINES_SHOWN = 150;

/** Saves the history and every log in `folder`. Returns the end of the history and of Weft's logs, in order of time. */
export function postMortem({ rig, findings }: Soak, folder: string): string {
  mkdirSync(folder, { recursive: true });
  const lines = [...findings.history];
  for (const { name, role, log } of rig?.victims ?? []) {
    writeFileSync(join(folder, `${name}.log`), log);
    if (role !== 'etcd') lines.push(...log.split('\n').flatMap((line) => timed(name, line)));
  }
  lines.sort();
  writeFileSync(join(folder, 'history.log'), `${findings.history.join('\n')}\n`);
  writeFileSync(join(folder, 'merged.log'), `${lines.join('\n')}\n`);
  return `${lines.slice(-LINES_SHOWN).join('\n')}\n\nThe history of the faults and all the logs are in ${folder}`;
}

function timed(server: string, line: string): string[] {
  if (!line.startsWith('{') || !line.endsWith('}')) return [];
  const { time, msg, level: _level, pid: _pid, service: _service, ...fields } = JSON.parse(line);
  return [`${time}     ${server}: ${msg} ${JSON.stringify(fields)}`];
}
