/** The kernel's own account of a mount. */
export interface MountStats {
  /** The options in force, such as `vers=4.2`. */
  readonly options: readonly string[];
  /** `LAYOUT_NFSV4_1_FILES`, or `not configured`. */
  readonly layoutDriver: string;
  /** How many calls went over each connection to the mds. */
  readonly callsByConnection: readonly number[];
  /** Completed calls by operation. READ, WRITE and COMMIT include those to data servers. */
  readonly calls: Readonly<Record<string, number>>;
}

/** Reads one mount's part of /proc/self/mountstats. */
export function parseMountStats(text: string, mountPoint: string): MountStats {
  const section = text.split(/^device /m).find((device) => device.includes(` mounted on ${mountPoint} with `));
  if (!section) throw new Error(`nothing is mounted on ${mountPoint}`);
  const connections = section.matchAll(/xprt:\s+tcp(?: \d+){5} (\d+)/g);
  const operations = section.slice(section.indexOf('per-op statistics')).matchAll(/^\s*([A-Z_]+): (\d+)/gm);
  return {
    options: /opts:\s+(\S+)/.exec(section)?.[1]?.split(',') ?? [],
    layoutDriver: /pnfs=([\w ]+)/.exec(section)?.[1] ?? '',
    callsByConnection: [...connections].map(([, sent]) => Number(sent)),
    calls: Object.fromEntries([...operations].map(([, name, count]) => [name, Number(count)])),
  };
}
