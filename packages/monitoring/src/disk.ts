import type { Scrape } from './scrape.ts';

export function reportDisk(scrape: Scrape, disk: { readonly totalBytes: number; readonly freeBytes: number }): void {
  scrape.gauge('weft_disk_size_bytes', "The size of the file system that holds the server's folder.", disk.totalBytes);
  scrape.gauge('weft_disk_free_bytes', 'What the server can still use of it.', disk.freeBytes);
}
