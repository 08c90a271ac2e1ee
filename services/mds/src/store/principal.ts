import type { Principal } from '@weft/nfs-server';
import { type Codec, mapped, text, u32, union } from '@weft/xdr';

/** The first two arms are an optional uid, which is what stores from before Kerberos have. */
export const principal: Codec<Principal> = mapped(
  union({ none: [0], system: [1, { who: u32 }], kerberos: [2, { who: text() }] }),
  (wire) => (wire.kind === 'none' ? undefined : wire.who),
  (who) => {
    if (who === undefined) return { kind: 'none' } as const;
    return typeof who === 'number' ? ({ kind: 'system', who } as const) : ({ kind: 'kerberos', who } as const);
  },
);
