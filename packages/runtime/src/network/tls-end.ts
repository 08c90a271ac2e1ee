import { X509Certificate } from 'node:crypto';
import { isIP, type Socket } from 'node:net';
import { checkServerIdentity, connect, createServer, type PeerCertificate, type TLSSocket } from 'node:tls';
import { errorMessage, ignore, SetupError } from '../errors.ts';
import type { Watched } from '../watched-file.ts';
import { TLS_VERSION, type TlsMaterial } from './tls-material.ts';

/** The two ends are set up so that they cannot talk. */
export class TlsMismatch extends SetupError {}

export interface Naming {
  /** What the other end's certificate must name, in place of its address. */
  readonly peerName?: string | undefined;
  /** Without `peerName`, the authority's word is enough. */
  readonly ignoresAddress?: boolean;
}

export interface Accepted {
  readonly socket: TLSSocket;
  /** The caller showed a certificate that is trusted. */
  readonly isMutual: boolean;
  /** Why the certificate that it showed is not. The socket is then good only for telling it so. */
  readonly distrust?: string;
}

export function hasName(certificate: X509Certificate, name: string): boolean {
  return (isIP(name) ? certificate.checkIP(name) : certificate.checkHost(name, { wildcards: false })) !== undefined;
}

/** Makes TLS 1.3 handshakes on connections that are open already, each with the certificates of that moment. */
export class TlsEnd {
  constructor(
    readonly material: Watched<TlsMaterial>,
    private readonly naming: Naming = {},
  ) {}

  /** `protocol` is the name for ALPN. The caller bounds the time, by closing `plain`. */
  accept(plain: Socket, protocol: string): Promise<Accepted> {
    const material = this.material.current;
    // A server for each connection tells whose handshake has ended, and shares no session ticket with a later one,
    // which would otherwise get in by an authority that has since been withdrawn.
    const server = createServer({
      ...material.pem(),
      minVersion: TLS_VERSION,
      ALPNProtocols: [protocol],
      requestCert: true,
      rejectUnauthorized: false,
    });
    return new Promise((resolve, reject) => {
      server.once('secureConnection', (socket) => resolve(this.judge(closingOnError(socket), material)));
      server.once('tlsClientError', (error, socket) => {
        reject(handshakeFailure(error));
        socket.destroy();
      });
      server.emit('connection', plain);
    });
  }

  /** Throws `TlsMismatch` when the server's certificate is not trusted. */
  connect(plain: Socket, protocol: string, host: string): Promise<TLSSocket> {
    const socket = connect({
      socket: plain,
      secureContext: this.material.current.context,
      ALPNProtocols: [protocol],
      rejectUnauthorized: true,
      checkServerIdentity: (_, certificate) => this.checkServer(host, certificate),
    });
    return new Promise((resolve, reject) => {
      socket.once('secureConnect', () => {
        if (socket.alpnProtocol === protocol) resolve(socket);
        else socket.destroy(new Error(`the server did not agree to ${protocol}`));
      });
      closingOnError(socket).once('error', (error) => {
        reject(socket.authorizationError ? untrustedServer(host, error.message) : handshakeFailure(error));
      });
      socket.once('close', () => reject(handshakeFailure(new Error('the connection closed'))));
    });
  }

  /** For a certificate that leads to a trusted authority. */
  checkServer(host: string, certificate: PeerCertificate): Error | undefined {
    const { peerName, ignoresAddress } = this.naming;
    if (peerName === undefined) return ignoresAddress ? undefined : checkServerIdentity(host, certificate);
    if (hasName(new X509Certificate(certificate.raw), peerName)) return undefined;
    return new Error(`the certificate does not name ${peerName}`);
  }

  private judge(socket: TLSSocket, { authorities }: TlsMaterial): Accepted {
    const { peerName } = this.naming;
    const certificate = socket.getPeerX509Certificate();
    // With no authority of its own, Node would go by the public ones.
    if (!certificate || authorities.length === 0) return { socket, isMutual: false };
    if (!socket.authorized) return { socket, isMutual: false, distrust: String(socket.authorizationError) };
    if (peerName === undefined || hasName(certificate, peerName)) return { socket, isMutual: true };
    return { socket, isMutual: false, distrust: `it does not name ${peerName}` };
  }
}

export function untrustedServer(address: string, cause: string): TlsMismatch {
  return new TlsMismatch(
    `the certificate of ${address} is not trusted (${cause.trim()}); check it, and the CA file here`,
  );
}

/** Node reports a record that does not decrypt, and leaves the socket open. */
function closingOnError(socket: TLSSocket): TLSSocket {
  return socket.on('error', ignore).once('error', () => socket.destroy());
}

function handshakeFailure(error: Error & { reason?: string }): Error {
  return new Error(`the TLS handshake failed (${error.reason ?? errorMessage(error)})`);
}
