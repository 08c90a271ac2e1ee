/** The messages of RPCSEC_GSS version 1 (RFC 2203 §5). */
import { enumeration, type Infer, opaque, payload, struct, u32 } from '@weft/xdr';

export const GSS_VERSION = 1;
/** MAXSEQ: every sequence number is below it. */
export const SEQUENCE_LIMIT = 0x8000_0000;
/** Active Directory's tickets list the user's groups, and are the largest. */
const MAX_TOKEN_BYTES = 65_536;

export const GSS_SERVICES = { krb5: 1, krb5i: 2, krb5p: 3 } as const;
export type GssFlavor = keyof typeof GSS_SERVICES;

const FLAVORS_BY_SERVICE = [undefined, 'krb5', 'krb5i', 'krb5p'] as const;

export function flavorOfService(service: number): GssFlavor | undefined {
  return FLAVORS_BY_SERVICE[service];
}

/** The service is a plain number, since it may be anything while a context is being made. */
export const gssCredential = struct({
  version: u32,
  step: enumeration({ data: 0, begin: 1, continue: 2, destroy: 3 }),
  sequence: u32,
  service: u32,
  handle: opaque(),
});
export type GssCredential = Infer<typeof gssCredential>;

export const gssToken = payload(MAX_TOKEN_BYTES);

export const gssCreation = struct({ handle: opaque(380), major: u32, minor: u32, window: u32, token: gssToken });
export type GssCreation = Infer<typeof gssCreation>;
