import { type Export, parseExports } from '@weft/mds';
import { readSetting } from '@weft/runtime';
import { Command } from 'commander';
import { type RuleFlags, ruleDefaults, ruleFlags } from '../export-flags.ts';
import { addFlags, jsonFlag } from '../flags.ts';
import { formatTable, print, printJson } from '../output.ts';
import * as values from '../values.ts';

export function exportsCommand(): Command {
  const defaultFlags = ruleFlags().filter((option) => option.name() !== 'allow');
  const check = addFlags(new Command('check'), ...defaultFlags, jsonFlag())
    .description('show what an exports file means, or the line that is wrong; give the flags that the servers have')
    .argument('<file>', 'the file for --exports', values.path)
    .action(async (path: string, flags: RuleFlags & { json?: boolean }) => {
      const exports = await parseExports(path, await readSetting(path), { defaults: ruleDefaults(flags, false) });
      if (flags.json) printJson({ exports });
      else print(exports.length === 0 ? 'Nothing is exported.' : formatExports(exports));
    });
  return new Command('exports').description('work with the exports file').addCommand(check);
}

function formatExports(exports: readonly Export[]): string {
  const rows = exports.flatMap(({ path, rules }) =>
    rules.length === 0
      ? [[path, 'nobody']]
      : rules.map(({ clients, access, squash, anonymousUid, anonymousGid, security, tls, anyPort }) => {
          const terms = [squash, `${anonymousUid}:${anonymousGid}`, security.join(), tls, anyPort ? 'any' : 'reserved'];
          return [path, clients.join(), access, ...(access === 'none' ? [] : terms)];
        }),
  );
  return formatTable([['PATH', 'CLIENTS', 'ACCESS', 'SQUASH', 'ANONYMOUS', 'SECURITY', 'TLS', 'PORT'], ...rows]);
}
