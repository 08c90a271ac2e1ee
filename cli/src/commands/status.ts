import { endpointOf } from '@weft/cluster';
import type { GetStatusResponse, MetadataActivity } from '@weft/proto';
import { formatBytes, formatDuration, formatEndpoint } from '@weft/runtime';
import { Command } from 'commander';
import { type AdminFlags, adminFlags, ControlClient } from '../control-client.ts';
import { addFlags, jsonFlag } from '../flags.ts';
import { formatTable, print, printJson } from '../output.ts';

export function statusCommand(): Command {
  return addFlags(
    new Command('status').description("show the cluster's health and its servers"),
    ...adminFlags(),
    jsonFlag(),
  ).action(async (flags: AdminFlags & { json?: boolean }) => {
    const status = await fetchStatus(flags);
    if (flags.json) printJson(status);
    else print(formatStatus(status));
  });
}

export async function fetchStatus(flags: AdminFlags): Promise<ReturnType<typeof publicForm>> {
  return publicForm(await (await ControlClient.from(flags)).status());
}

export function trafficOf(traffic: MetadataActivity['traffic'] | undefined) {
  return { readBytes: Number(traffic?.readBytes ?? 0), writtenBytes: Number(traffic?.writtenBytes ?? 0) };
}

/** The JSON output. Programs depend on it, so a field is never renamed or taken out. */
function publicForm(status: GetStatusResponse) {
  const {
    clusterId,
    health,
    reason,
    mapEpoch,
    metadataCopies,
    degradedSlots,
    movingSlots,
    metadataServers,
    dataServers,
  } = status;
  return {
    clusterId,
    health,
    reason,
    mapEpoch,
    metadataCopies,
    replicas: status.copies,
    degradedSlots,
    movingSlots,
    secondsLeft: status.secondsLeft > 0 ? Math.ceil(status.secondsLeft) : null,
    mds: metadataServers.map(({ server, role, activity }) => ({
      ...endpointOf(server?.nfsAddress ?? ''),
      role,
      traffic: trafficOf(activity?.traffic),
      clients: activity?.clients ?? 0,
      opens: activity?.opens ?? 0,
      locks: activity?.locks ?? 0,
      layouts: activity?.layouts ?? 0,
      lockNotifications: Number(activity?.lockNotifications ?? 0),
      inGrace: activity?.inGrace ?? false,
    })),
    dataServers: dataServers.map(({ server, state, slots, copies, usage }) => ({
      name: server?.name ?? '',
      ...endpointOf(server?.nfsAddress ?? ''),
      zone: server?.zone ?? '',
      state,
      slots,
      copies,
      pid: usage?.pid ?? null,
      totalBytes: Number(usage?.totalBytes ?? 0),
      freeBytes: Number(usage?.freeBytes ?? 0),
      traffic: trafficOf(usage?.traffic),
      synchronisedBytes: Number(usage?.synchronisedBytes ?? 0),
      sharesBlocks: usage?.sharesBlocks ?? null,
      copiedBytes: {
        own: Number(usage?.copiedBytes?.own ?? 0),
        peers: Number(usage?.copiedBytes?.peers ?? 0),
        remote: Number(usage?.copiedBytes?.remote ?? 0),
      },
    })),
  };
}

function formatStatus({
  clusterId,
  health,
  reason,
  secondsLeft,
  mds,
  dataServers,
}: ReturnType<typeof publicForm>): string {
  const moved = ({ readBytes, writtenBytes }: ReturnType<typeof trafficOf>): string[] =>
    [readBytes, writtenBytes].map(formatBytes);
  const metadataRows = mds.map((server) => {
    const role = server.inGrace ? `${server.role} (grace)` : server.role;
    return [formatEndpoint(server), role, server.clients, server.opens, server.layouts, ...moved(server.traffic)];
  });
  const dataRows = dataServers.map((server) => {
    const figures = server.pid === null ? [] : [formatBytes(server.freeBytes), ...moved(server.traffic)];
    return [server.name, formatEndpoint(server), server.state, server.slots, server.copies, ...figures];
  });
  return [
    `Cluster ${clusterId}: ${health}${reason ? ` (${reason})` : ''}${secondsLeft ? `, about ${formatDuration(secondsLeft)} to go` : ''}`,
    formatTable([['METADATA SERVER', 'ROLE', 'CLIENTS', 'OPENS', 'LAYOUTS', 'READ', 'WRITTEN'], ...metadataRows]),
    formatTable([['DATA SERVER', 'ADDRESS', 'STATE', 'SLOTS', 'COPIES', 'FREE', 'READ', 'WRITTEN'], ...dataRows]),
  ].join('\n\n');
}
