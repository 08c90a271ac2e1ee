export const HTTP_PORTS = { up: 7480, control: 7480, mds: 7481, ds: 7482 };

export async function get(url: string, init?: RequestInit): Promise<{ status: number; body: string }> {
  const response = await fetch(url, { signal: AbortSignal.timeout(10_000), ...init });
  return { status: response.status, body: await response.text() };
}

/** Where a service logged that it answers HTTP, with no slash at the end. */
export function httpUrlIn(log: string): string {
  const url = [...log.matchAll(/"url":"(http:[^"]+)\/","msg":"answering HTTP"/g)].at(-1)?.[1];
  if (!url) throw new Error('the service has not said where it answers HTTP');
  return url;
}

/** The sum of the series of a metric that have these labels. It fails when there is none. */
export function metric(exposition: string, name: string, labels: Record<string, string> = {}): number {
  const wanted = Object.entries(labels).map(([label, value]) => new RegExp(`[{,]${label}="${value}"`));
  const lines = exposition
    .split('\n')
    .filter((line) => line.startsWith(`${name}{`) && wanted.every((each) => each.test(line)));
  if (lines.length === 0) throw new Error(`there is no ${name} with ${JSON.stringify(labels)}`);
  return lines.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
}

/** A counter of a `weft up`. One that has not counted anything yet may have no series. */
export async function counted(
  { host }: { host: string },
  name: string,
  labels: Record<string, string> = {},
): Promise<number> {
  const { body } = await get(`http://${host}:${HTTP_PORTS.up}/metrics`);
  const isThere = Object.entries(labels).every(([label, value]) => body.includes(`${label}="${value}"`));
  return isThere ? metric(body, name, labels) : 0;
}
