/** How callbacks prove where they are from (RFC 8881 §2.10.8.2). */
import type { Args } from '@weft/nfs';
import { type Call, flavorOfService, type GssGate, GssSigner, type Sender } from '@weft/rpc';

type Offer = Args<'BACKCHANNEL_CTL'>['callbackSecurity'][number];

/** An RPC credential has 400 bytes, of which RPCSEC_GSS takes 20. */
const MAX_HANDLE_BYTES = 380;

export interface CallbackSender {
  readonly credential: Sender;
  /** False once its Kerberos context has ended. */
  isUsable(): boolean;
}

/** The first of a client's offers that can be used. Linux offers AUTH_SYS alone, whatever it mounts with. */
export function callbackSenderOf(
  offers: readonly Offer[],
  call: Call,
  gate: GssGate | undefined,
): CallbackSender | undefined {
  for (const offer of offers) {
    if (offer.kind !== 'gss')
      return { credential: offer.kind === 'system' ? offer.user : undefined, isUsable: () => true };
    const peer = gate?.find(offer.serverHandle);
    const flavor = flavorOfService(offer.service);
    // Handles travel in the clear, and nobody may have things signed with another's context.
    if (!peer || peer.principal !== call.principal || !flavor || offer.clientHandle.length > MAX_HANDLE_BYTES) continue;
    return {
      credential: new GssSigner(peer.context, offer.clientHandle, flavor),
      isUsable: () => gate?.find(peer.handle) === peer && performance.now() < peer.expiresAtMs,
    };
  }
  return undefined;
}
