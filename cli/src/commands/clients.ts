import {
  bypassShare,
  bytesOf,
  ClientService,
  type EvictClientResponse,
  type ListClientsResponse,
  type NfsClient,
} from '@weft/proto';
import { formatBytes, formatDuration, formatShare, printable } from '@weft/runtime';
import { Command } from 'commander';
import { type AdminFlags, adminFlags, CALL_TIMEOUT_MS, ControlClient } from '../control-client.ts';
import { addFlags, flag, jsonFlag } from '../flags.ts';
import { formatTable, print, printJson } from '../output.ts';
import { hexId } from '../values.ts';
import { trafficOf } from './status.ts';

const EVICT_TIMEOUT_MS = 60_000;

interface Flags extends AdminFlags {
  readonly evict?: string;
  readonly json?: boolean;
}

export function clientsCommand(): Command {
  return addFlags(
    new Command('clients').description('list the NFS clients, or evict one'),
    flag(
      '--evict <id>',
      "take away a client's opens, locks, layouts and delegations, as if its lease had ended",
      hexId("'weft clients' shows as its ID"),
    ),
    ...adminFlags(),
    jsonFlag(),
  ).action(async (flags: Flags) => {
    const control = await ControlClient.from(flags);
    if (flags.evict !== undefined) {
      const client = await evict(control, flags.evict);
      if (flags.json) printJson({ evicted: publicForm(client) });
      else
        print(
          `Evicted ${printable(client.name)} at ${client.address} (opens: ${client.opens}, locks: ${client.locks}, layouts: ${client.layouts}).`,
        );
      return;
    }
    const clients = await list(control);
    if (flags.json) printJson({ clients: clients.map(publicForm) });
    else print(clients.length === 0 ? 'No client has mounted the cluster.' : formatClients(clients));
  });
}

function list(control: ControlClient): Promise<NfsClient[]> {
  return control.call(async (_, connection) => {
    const all: NfsClient[] = [];
    for (;;) {
      const { clients, more } = await connection.call<ListClientsResponse>(CALL_TIMEOUT_MS, (...rest) =>
        connection.client(ClientService).ListClients({ after: all.at(-1)?.id ?? '' }, ...rest),
      );
      all.push(...clients);
      if (more === 0) return all;
    }
  });
}

async function evict(control: ControlClient, id: string): Promise<NfsClient> {
  const { client } = await control.call((_, connection) =>
    connection.call<EvictClientResponse>(EVICT_TIMEOUT_MS, (...rest) =>
      connection.client(ClientService).EvictClient({ id }, ...rest),
    ),
  );
  return client as NfsClient;
}

/** The JSON output. Programs depend on it, so a field is never renamed or taken out. */
function publicForm(client: NfsClient) {
  const { id, name, implementation, address, version, state, idleSeconds, opens, locks, layouts } = client;
  return {
    ...{ id, name, implementation, address, version, state, idleSeconds },
    ...{ backchannel: client.hasBackchannel, opens, locks, layouts, delegations: client.delegations },
    direct: trafficOf(client.direct),
    throughMds: trafficOf(client.throughMds),
    bypassShare: bypassShare(client) ?? null,
  };
}

function formatClients(clients: readonly NfsClient[]): string {
  const rows = clients.map((client) => {
    const { id, address, version, state, idleSeconds, opens, locks, layouts, direct, throughMds, name } = client;
    const share = bypassShare(client);
    const traffic = [
      formatBytes(bytesOf(direct) + bytesOf(throughMds)),
      share === undefined ? '-' : formatShare(share),
    ];
    return [
      id,
      address,
      version,
      state,
      formatDuration(idleSeconds),
      opens,
      locks,
      layouts,
      client.delegations,
      ...traffic,
      name,
    ];
  });
  const titles = [
    'ID',
    'ADDRESS',
    'NFS',
    'STATE',
    'IDLE',
    'OPENS',
    'LOCKS',
    'LAYOUTS',
    'DELEGATIONS',
    'MOVED',
    'BYPASS',
    'NAME',
  ];
  return formatTable([titles, ...rows]);
}
