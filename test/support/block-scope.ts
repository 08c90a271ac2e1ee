import { aroundAll } from 'vitest';
import { Scope } from './scope.ts';

/** What `beforeAll` starts in this `describe` ends with it, and not with the file: even an idle cluster takes CPU. */
export function scopeToBlock(): void {
  aroundAll((runBlock) => Scope.around(runBlock));
}
