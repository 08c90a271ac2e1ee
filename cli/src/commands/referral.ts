import { NFS_PORT } from '@weft/nfs';
import { type ListReferralsResponse, ReferralService } from '@weft/proto';
import { formatEndpoint, printable } from '@weft/runtime';
import { Command } from 'commander';
import { type AdminFlags, adminFlags, CALL_TIMEOUT_MS, ControlClient } from '../control-client.ts';
import { addFlags, jsonFlag } from '../flags.ts';
import { formatTable, print, printJson } from '../output.ts';
import * as values from '../values.ts';

export function referralCommand(): Command {
  const add = addFlags(new Command('add'), ...adminFlags())
    .description('make PATH a referral, or give one that is there new locations')
    .argument('<path>', "a new name, from the cluster's root", values.path)
    .argument('<location...>', 'HOST:/PATH, or ADDRESS:PORT:/PATH; clients try them in turn', values.locations)
    .action(async (path: string, locations: values.Location[], flags: AdminFlags) => {
      const referral = {
        path: Buffer.from(path),
        locations: locations.map((each) => ({ ...each, path: Buffer.from(each.path) })),
      };
      await call(flags, 'SetReferral', { referral });
      print(`${printable(path)} leads to ${printable(locations.map(formatLocation).join(', '))}.`);
    });
  const remove = addFlags(new Command('remove'), ...adminFlags())
    .description('take a referral away; what it leads to is not touched')
    .argument('<path>', "from the cluster's root", values.path)
    .action(async (path: string, flags: AdminFlags) => {
      await call(flags, 'RemoveReferral', { path: Buffer.from(path) });
      print(`Removed the referral ${printable(path)}.`);
    });
  const list = addFlags(new Command('list'), ...adminFlags(), jsonFlag())
    .description('list the referrals')
    .action(async (flags: AdminFlags & { json?: boolean }) => {
      const response = (await call(flags, 'ListReferrals', {})) as ListReferralsResponse;
      const referrals = response.referrals.map(({ path, locations }) => ({
        path: String(path),
        locations: locations.map(({ host, port, path }) => ({ host, port, path: String(path) })),
      }));
      const rows = referrals.map(({ path, locations }) => [path, locations.map(formatLocation).join(' ')]);
      if (flags.json) printJson({ referrals });
      else print(rows.length === 0 ? 'There is no referral.' : formatTable([['PATH', 'LEADS TO'], ...rows]));
    });
  const referral = new Command('referral').description('join other NFS servers into this tree');
  return referral.addCommand(add).addCommand(list).addCommand(remove);
}

async function call(
  flags: AdminFlags,
  method: 'ListReferrals' | 'SetReferral' | 'RemoveReferral',
  request: object,
): Promise<object> {
  return (await ControlClient.from(flags)).call((_, connection) =>
    connection.call<object>(CALL_TIMEOUT_MS, (...rest) =>
      connection.client(ReferralService)[method as 'ListReferrals'](request, ...rest),
    ),
  );
}

function formatLocation(location: values.Location): string {
  return `${formatEndpoint(location).replace(new RegExp(`:${NFS_PORT}$`), '')}:${location.path}`;
}
