import type { CopyFault, FileId } from '@weft/cluster';

/** docs/recovery.md says what each problem means. */
export interface Finding {
  readonly file: FileId;
  readonly problem: CopyFault | 'missing' | 'excess' | 'hidden' | 'stray' | 'unavailable' | 'namespace';
  readonly detail: string;
  readonly servers: readonly string[];
  readonly isRepaired: boolean;
}
