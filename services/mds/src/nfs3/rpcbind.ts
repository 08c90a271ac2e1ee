/** Lets NFSv3 clients find the port. Every metadata server does this, whether or not it is active. */

import { isIPv6 } from 'node:net';
import type { Door } from '@weft/cluster';
import { fromNetworkAddress, NFS_VERSION, toNetworkAddress } from '@weft/nfs';
import { IP_PROTOCOLS, LOCK_MANAGER, MOUNT, NFS3, PORT_MAPPER, RPCBIND, STATUS_MONITOR } from '@weft/nfs3';
import {
  type Around,
  answererOf,
  type Channel,
  connect,
  DatagramPort,
  type ProcedureHandlers,
  type Program,
  programOf,
  RpcListener,
  requestOf,
} from '@weft/rpc';
import { type Endpoint, errorMessage, ignore, type Logger, type Teardown } from '@weft/runtime';

const TIMEOUT_MS = 2000;
const OWNER = 'weft';

type Transport = keyof typeof IP_PROTOCOLS;

interface Service {
  readonly program: number;
  readonly version: number;
  readonly transport: Transport;
  readonly port: number;
}

export interface RpcbindOptions {
  /** Where to answer for rpcbind. */
  readonly listen: Endpoint;
  /** Where NFS and its companions are. */
  readonly nfs: Endpoint;
  readonly door: Door;
  readonly log: Logger;
}

/** Where the port is taken, it registers with the rpcbind that has it. Without either, clients can still name the port. */
export async function publishPorts(options: RpcbindOptions, teardown: Teardown): Promise<void> {
  const { listen, nfs, log } = options;
  const services = [
    ...[NFS3.version, NFS_VERSION].map((version) => ({
      program: NFS3.number,
      version,
      transport: 'tcp' as const,
      port: nfs.port,
    })),
    ...onBothTransports([MOUNT, LOCK_MANAGER, STATUS_MONITOR], nfs.port),
  ];
  try {
    await answer(options, services, teardown);
  } catch (unbound) {
    const taken = await register(options, services, 'SET').catch((error) => {
      const causes = { listening: errorMessage(unbound), registering: errorMessage(error) };
      log.warn(
        causes,
        `there is no rpcbind on port ${listen.port}; NFSv3 clients need -o port=${nfs.port},mountport=${nfs.port},nolock`,
      );
    });
    if (!taken) return;
    teardown.defer(() =>
      register(
        options,
        services.filter((each) => !taken.includes(each)),
        'UNSET',
      ).catch(ignore),
    );
    const programs = [...new Set(taken.map(({ program }) => program))];
    if (programs.length === 0) log.info('registered with rpcbind');
    else log.warn({ programs }, "rpcbind has another server for some of NFSv3's programs, and sends clients there");
  }
}

function onBothTransports(protocols: readonly { number: number; version: number }[], port: number): Service[] {
  return protocols.flatMap(({ number: program, version }) =>
    (['tcp', 'udp'] as const).map((transport) => ({ program, version, transport, port })),
  );
}

async function answer(
  { listen, nfs, door, log }: RpcbindOptions,
  given: readonly Service[],
  teardown: Teardown,
): Promise<void> {
  const isWelcome = (host: string): boolean => door.allows(host);
  const listener = await RpcListener.bind(listen, '--rpcbind-port', log, { isWelcome });
  teardown.defer(() => listener.close());
  const datagrams = await DatagramPort.bind(listen, isWelcome);
  teardown.defer(() => datagrams.close());

  const versions = [PORT_MAPPER, RPCBIND, { ...RPCBIND, version: 4 }];
  const services = [...onBothTransports(versions, listen.port), ...given];
  // A caller that names another version is sent to the program all the same, which then says what it has.
  const find = (program: number, transport: string, version?: number): Service | undefined =>
    services.find(
      (each) => each.program === program && each.transport === transport && (version ?? each.version) === each.version,
    );
  const mapper: ProcedureHandlers<typeof PORT_MAPPER> = {
    SET: () => false,
    UNSET: () => false,
    GETPORT: ({ program, protocol }) => find(program, protocol === IP_PROTOCOLS.udp ? 'udp' : 'tcp')?.port ?? 0,
    DUMP: () => services.map((each) => ({ ...each, protocol: IP_PROTOCOLS[each.transport] })),
  };
  // The caller says by which address it knows this server, which behind a load balancer is not the server's own.
  const addressOf = (service: Service | undefined, known: { netid: string; address: string }): string =>
    service ? bindingOf(service, fromNetworkAddress(known)?.host ?? nfs.host).address : '';
  const binder: ProcedureHandlers<typeof RPCBIND> = {
    SET: () => false,
    UNSET: () => false,
    GETADDR: (wanted) => addressOf(find(wanted.program, wanted.netid.replace('6', '')), wanted),
    GETVERSADDR: (wanted) => addressOf(find(wanted.program, wanted.netid.replace('6', ''), wanted.version), wanted),
    DUMP: () => services.map((each) => bindingOf(each, nfs.host)),
  };
  const guard: Around = (_, { connection }, run) => {
    door.requireAllowed(connection);
    return run();
  };
  const rpcbind = programOf(RPCBIND, binder, guard);
  const programs: Program<Channel>[] = [programOf(PORT_MAPPER, mapper, guard), rpcbind, { ...rpcbind, version: 4 }];
  listener.serve(programs);
  datagrams.handler = answererOf(programs);
}

/** Resolves to the services that another server has registered. Those are left alone. */
async function register(
  { listen, nfs }: RpcbindOptions,
  services: readonly Service[],
  how: 'SET' | 'UNSET',
): Promise<Service[]> {
  const connection = await connect(
    { host: '127.0.0.1', port: listen.port },
    { reservedPort: true, timeoutMs: TIMEOUT_MS },
  );
  try {
    const known = await connection.call({ ...requestOf(RPCBIND, 'DUMP', undefined), timeoutMs: TIMEOUT_MS });
    const taken: Service[] = [];
    for (const service of services) {
      const binding = bindingOf(service, nfs.host);
      const there = known.find(
        (each) => each.program === binding.program && each.version === binding.version && each.netid === binding.netid,
      );
      if (there && there.address !== binding.address) taken.push(service);
      else if (!(await connection.call({ ...requestOf(RPCBIND, how, binding), timeoutMs: TIMEOUT_MS })) && !there)
        throw new Error('rpcbind has refused');
    }
    return taken;
  } finally {
    connection.close();
  }
}

function bindingOf({ program, version, transport, port }: Service, host: string) {
  const { address } = toNetworkAddress({ host, port });
  return { program, version, netid: isIPv6(host) ? `${transport}6` : transport, address, owner: OWNER };
}
