import { type Bytes, encodeToBytes } from '@weft/xdr';
import { type Authenticator, authError, RPCSEC_GSS } from '../messages.ts';
import { GssEnvelope } from './envelope.ts';
import type { SecurityContext } from './security-context.ts';
import {
  GSS_SERVICES,
  GSS_VERSION,
  type GssCredential,
  type GssFlavor,
  gssCredential,
  SEQUENCE_LIMIT,
} from './wire.ts';

export function gssAuthenticator(credential: Omit<GssCredential, 'version'>): Authenticator {
  return { flavor: RPCSEC_GSS, body: encodeToBytes(gssCredential, { version: GSS_VERSION, ...credential }) };
}

/** What one call is sent with. It has no envelope while its context is being made. */
export interface Stamp {
  readonly credential: Authenticator;
  readonly envelope?: GssEnvelope;
}

/** A request's credential under RPCSEC_GSS. */
export interface Stamper {
  stamp(): Stamp;
}

/** The calling end of a complete context. */
export class GssSigner implements Stamper {
  /** That of the next call. */
  sequence = 0;

  constructor(
    readonly context: SecurityContext,
    readonly handle: Bytes,
    readonly flavor: GssFlavor,
  ) {}

  stamp(step: 'data' | 'destroy' = 'data', flavor = this.flavor): Required<Stamp> {
    if (this.sequence >= SEQUENCE_LIMIT) throw authError('spentContext');
    const sequence = this.sequence++;
    return {
      credential: gssAuthenticator({ step, sequence, service: GSS_SERVICES[flavor], handle: this.handle }),
      envelope: new GssEnvelope(this.context, flavor, sequence),
    };
  }

  /** The same context with another service. */
  as(flavor: GssFlavor): Stamper {
    return { stamp: () => this.stamp('data', flavor) };
  }
}
