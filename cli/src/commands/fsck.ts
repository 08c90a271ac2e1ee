import { type CheckResponse, MaintenanceService } from '@weft/proto';
import { counted, formatBytes, SetupError } from '@weft/runtime';
import { Command } from 'commander';
import { type AdminFlags, adminFlags, ControlClient } from '../control-client.ts';
import { addFlags, flag, jsonFlag } from '../flags.ts';
import { print, printJson } from '../output.ts';
import { type NamedFile, namedFile, nameOf } from '../paths.ts';
import * as values from '../values.ts';

interface Flags extends AdminFlags {
  readonly repair?: boolean;
  readonly quick?: boolean;
  readonly prefer?: string;
  readonly json?: boolean;
}

interface Problem extends NamedFile {
  readonly problem: string;
  readonly detail: string;
  readonly servers: string[];
  readonly repaired: boolean;
}

export function fsckCommand(): Command {
  return addFlags(
    new Command('fsck').description('compare the copies with one another and with the namespace, while clients work'),
    flag('--repair', 'mend what can be mended safely'),
    flag('--quick', 'read only the files whose lengths look wrong'),
    flag(
      '--prefer <name>',
      'the data server to believe where nothing else shows which copy is right',
      values.serverName,
    ),
    ...adminFlags(),
    jsonFlag(),
  ).action(async (flags: Flags) => {
    const { repair, quick, prefer, json } = flags;
    const result = { files: 0, readBytes: 0, problems: [] as Problem[] };
    const take = ({ files, readBytes, findings }: CheckResponse): void => {
      Object.assign(result, { files: Number(files), readBytes: Number(readBytes) });
      for (const { path, fileId, problem, detail, servers, isRepaired: repaired } of findings) {
        const found = { ...namedFile(path, Number(fileId)), problem, detail, servers, repaired };
        result.problems.push(found);
        if (!json) print(describe(found));
      }
    };
    const client = await ControlClient.from(flags);
    await client.stream<CheckResponse>(
      (connection) => connection.client(MaintenanceService).Check({ repair, quick, prefer }, connection.metadata),
      take,
    );

    const { files, readBytes, problems } = result;
    const left = problems.filter(({ repaired }) => !repaired).length;
    const outcome =
      problems.length === 0
        ? 'no problems'
        : `${counted(problems.length, 'problem')}, ${problems.length - left} repaired`;
    if (json) printJson(result);
    else print(`Checked ${counted(files, 'file')} and read ${formatBytes(readBytes)}: ${outcome}.`);
    if (left > 0)
      throw new SetupError(
        `${counted(left, 'problem')} left; ${repair ? 'docs/recovery.md says what to do about each' : 'try --repair'}`,
      );
  });
}

function describe(found: Problem): string {
  const { problem, detail, servers, repaired } = found;
  const where = servers.length > 0 ? ` (${servers.join(', ')})` : '';
  return `${nameOf(found)}: ${problem}: ${detail}${where}${repaired ? '; repaired' : ''}`.replace(/\p{Cc}/gu, '?');
}
