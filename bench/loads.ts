/** The loads under which Weft is compared with Ganesha. Each leaves no file behind. */
import { output } from '../test/support/process.ts';
import { type Flags, type Measurement, nfsload, settle } from './nfsload.ts';
import type { Options, Phase } from './options.ts';
import type { Server } from './servers.ts';

export interface Load {
  /** Separate services on etcd with two copies, in place of `weft up`. */
  readonly isProduction?: boolean;
  run(server: Server, options: Options): Promise<Measurement[]>;
}

const METADATA_CLIENTS = ['-c', 4, '-d', 32];
const ONE_CALL = ['-c', 1, '-d', 1];
const SMALL_FILE_CLIENTS = ['-c', 16, '-d', 1];
/** A small file costs about this many empty ones. */
const FEWER_FILES = 10;

export const LOADS = {
  speed: { run: everyPhase },
  serial: {
    run: async (server, options) => [
      ...(await dataPhases(server, options, ONE_CALL)),
      ...(await metadataPhases(server, { ...options, files: Math.ceil(options.files / 2) }, ONE_CALL)),
    ],
  },
  cold: { run: coldReads },
  'through-mds': { run: (server, options) => dataPhases({ ...server, dataServers: 0 }, options, ['-M']) },
  production: { isProduction: true, run: everyPhase },
  'small-files': { run: smallFiles },
} satisfies Record<string, Load>;

async function everyPhase(server: Server, options: Options): Promise<Measurement[]> {
  return [...(await dataPhases(server, options, [])), ...(await metadataPhases(server, options, METADATA_CLIENTS))];
}

function dataPhases(server: Server, { phases, sizeMiB, seconds }: Options, flags: Flags): Promise<Measurement[]> {
  const all = ['write', 'read', 'randread', 'syncwrite', 'unlink'];
  return runChosen(server, [...flags, '-s', sizeMiB, '-t', seconds], all, phases);
}

function metadataPhases(server: Server, { phases, files }: Options, flags: Flags): Promise<Measurement[]> {
  return runChosen(server, [...flags, '-n', files], ['create', 'stat', 'remove'], phases);
}

function smallFiles(server: Server, { files }: Options): Promise<Measurement[]> {
  const all = ['smallwrite', 'smallread', 'remove'];
  return runChosen(server, [...SMALL_FILE_CLIENTS, '-n', Math.ceil(files / FEWER_FILES)], all, all);
}

async function coldReads(server: Server, { sizeMiB, seconds }: Options): Promise<Measurement[]> {
  const flags = ['-x', 'cold', '-s', sizeMiB, '-t', seconds];
  const measurements: Measurement[] = [];
  await nfsload(server, flags, ['write']);
  for (const phase of ['read', 'randread'] satisfies Phase[]) {
    await settle(server);
    const uncache = ['dd', 'if={}', 'iflag=nocache', 'count=0', 'status=none'];
    await output(['find', server.data, '-type', 'f', '-size', '+1M', '!', '-name', '*.mdb', '-exec', ...uncache, ';']);
    measurements.push(...(await nfsload(server, flags, [phase])));
  }
  await nfsload(server, flags, ['unlink']);
  await settle(server);
  return requireStriped(server, measurements);
}

/** The first of `all` makes the files and the last removes them, so those run whenever any does. */
async function runChosen(
  server: Server,
  flags: Flags,
  all: readonly string[],
  chosen: readonly string[],
): Promise<Measurement[]> {
  if (!all.some((phase) => chosen.includes(phase))) return [];
  const sequence = all.filter((phase) => chosen.includes(phase) || phase === all[0] || phase === all.at(-1));
  const measurements = await nfsload(server, flags, sequence);
  await settle(server);
  return requireStriped(
    server,
    measurements.filter(({ phase }) => chosen.includes(phase)),
  );
}

function requireStriped({ dataServers }: Server, measurements: Measurement[]): Measurement[] {
  const bypassed = measurements.find(({ mib_per_s, data_servers }) => mib_per_s > 0 && data_servers !== dataServers);
  if (bypassed) throw new Error(`${bypassed.phase} used ${bypassed.data_servers} of ${dataServers} data servers`);
  return measurements;
}
