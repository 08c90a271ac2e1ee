/** Gives a service its HTTP port. */
import { HttpServer, Monitor, type MonitorOptions, PageGuard } from '@weft/monitoring';
import { type Endpoint, formatEndpoint, type ServiceHost, Teardown } from '@weft/runtime';
import { InvalidArgumentError, type Option } from 'commander';
import manifest from '../../package.json' with { type: 'json' };
import { answerParent } from './child-metrics.ts';
import { flag } from './flags.ts';
import * as values from './values.ts';

type Role = MonitorOptions['role'];

const ROLES: Record<Role, { readonly defaultPort: number; readonly atFirst: string }> = {
  up: { defaultPort: 7480, atFirst: 'starting' },
  control: { defaultPort: 7480, atFirst: 'waiting for etcd' },
  mds: { defaultPort: 7481, atFirst: 'waiting for etcd' },
  ds: { defaultPort: 7482, atFirst: 'opening its folder' },
};

export interface HttpFlags {
  readonly host: string;
  /** Undefined unless it was given. */
  readonly httpPort?: number | 'off';
  readonly statusTokenFile?: string;
}

export const statusTokenFlag = (): Option =>
  flag('--status-token-file <file>', 'the token that the status page asks for; it needs one off loopback', values.path);

export function httpPortFlag(role: Role): Option {
  const pages = role === 'up' || role === 'control' ? 'the status page, metrics' : 'metrics';
  const description = `the port for ${pages} and probes, or 'off' (default: ${ROLES[role].defaultPort}, or a free one if that is in use)`;
  return flag('--http-port <port>', description, portOrOff);
}

function portOrOff(text: string): number | 'off' {
  try {
    return text.trim() === 'off' ? 'off' : values.port(text);
  } catch {
    throw new InvalidArgumentError("Give a whole number from 0 to 65535, or 'off'.");
  }
}

/** The port answers before `run` begins, and until it has ended. */
export function withMonitor(
  role: Role,
  { host, httpPort, statusTokenFile }: HttpFlags,
  { log, signal }: ServiceHost,
  run: (monitor: Monitor, http: Endpoint | undefined) => Promise<void>,
): Promise<void> {
  return Teardown.around(async (teardown) => {
    const { defaultPort, atFirst } = ROLES[role];
    const monitor = new Monitor({ role, version: manifest.version, atFirst, signal });
    answerParent(monitor);
    if (httpPort === 'off') return run(monitor, undefined);

    const wanted = { host, port: httpPort ?? defaultPort, orAnyPort: httpPort === undefined };
    const guard = await PageGuard.watch(host, statusTokenFile, { log, signal: teardown.signal(signal) });
    if (guard.isShut && (role === 'up' || role === 'control'))
      log.info('the status page is off, since it is not on loopback and has no --status-token-file');
    const server = await HttpServer.bind(wanted, monitor.pages, guard, log);
    teardown.defer(() => server.close());
    const http = { host, port: server.port };
    log.info({ url: `http://${formatEndpoint(http)}/` }, 'answering HTTP');
    return run(monitor, http);
  });
}
