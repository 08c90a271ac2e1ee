import type { Scrape } from '@weft/monitoring';

/** File data that clients have moved. */
export class Traffic {
  readBytes = 0;
  writtenBytes = 0;
}

/** `path` is `direct` at a data server, and `mds` for what passed through a metadata server. */
export function reportTraffic(scrape: Scrape, path: 'direct' | 'mds', { readBytes, writtenBytes }: Traffic): void {
  scrape.counter('weft_io_bytes_total', 'File data that clients moved, directly or through the mds.', [
    [{ path, direction: 'read' }, readBytes],
    [{ path, direction: 'write' }, writtenBytes],
  ]);
}
