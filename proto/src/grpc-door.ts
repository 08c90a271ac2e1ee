import { createServer as createHttp2Server } from 'node:http2';
import type { Socket } from 'node:net';
import { status } from '@grpc/grpc-js';
import { errorMessage, ignore, Lobby, throttledWarning } from '@weft/runtime';
import type { ClusterKey } from './cluster-key.ts';
import { REFUSALS } from './handshake.ts';

/** The first byte of a TLS handshake. HTTP/2 begins with a P. */
const TLS_HANDSHAKE = 0x16;
/** grpc-js would buffer megabytes for every call, and a handshake, a challenge and a token take a few kilobytes. */
const MAX_UNPROVEN_BYTES = 64 * 1024;
const MEASURE_MS = 20;
/** A call is a few bytes to send, and kilobytes to keep. */
const MAX_UNPROVEN_CALLS = 8;
const TOO_MUCH = 'it sent too much before its token';

interface Stranger {
  readonly socket: Socket;
  calls: number;
  leave(): void;
}

/** Sees a connection to a gRPC port through TLS, and bounds it until it has shown a token. */
export class GrpcDoor {
  private readonly lobby: Lobby;
  private readonly sockets = new Set<Socket>();
  /** By grpc-js's name for its peer. */
  private readonly unproven = new Map<string, Stranger>();
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(
    private readonly key: ClusterKey,
    private readonly serve: (socket: Socket) => void,
  ) {
    this.lobby = new Lobby(key.log);
    this.warn = throttledWarning(key.log);
  }

  accept(socket: Socket): void {
    const { remoteAddress, remotePort } = socket.on('error', ignore);
    const leaveLobby = remoteAddress && this.lobby.enter(remoteAddress, () => socket.destroy());
    if (!leaveLobby) return void socket.destroy();
    const peer = `${remoteAddress}:${remotePort}`;
    const meter = setInterval(() => {
      if (socket.bytesRead > MAX_UNPROVEN_BYTES) this.drop(socket, peer, TOO_MUCH);
    }, MEASURE_MS).unref();
    const leave = (): void => {
      if (this.unproven.get(peer)?.socket === socket) this.unproven.delete(peer);
      clearInterval(meter);
      leaveLobby();
    };
    this.unproven.set(peer, { socket, calls: 0, leave });
    this.sockets.add(socket);
    socket.once('close', () => {
      this.sockets.delete(socket);
      leave();
    });
    socket.once('data', (first: Buffer) => {
      socket.pause().unshift(first);
      this.route(socket, peer, first[0] === TLS_HANDSHAKE).catch((error) =>
        this.drop(socket, peer, errorMessage(error)),
      );
    });
  }

  countCall(peer: string): void {
    const stranger = this.unproven.get(peer);
    if (stranger && ++stranger.calls > MAX_UNPROVEN_CALLS) this.drop(stranger.socket, peer, TOO_MUCH);
  }

  trust(peer: string): void {
    this.unproven.get(peer)?.leave();
  }

  close(): void {
    for (const socket of this.sockets) socket.destroy();
  }

  private async route(plain: Socket, peer: string, startsTls: boolean): Promise<void> {
    const { tls } = this.key;
    if (!startsTls) return tls?.isRequired ? this.refuse(plain, peer, REFUSALS.plaintext) : this.serve(plain);
    if (!tls) throw new Error('it calls with TLS, and this server has no --tls-cert');
    const { socket, isMutual, distrust = 'it showed none' } = await tls.accept(plain, 'h2');
    if (isMutual) this.serve(socket);
    else this.refuse(socket, peer, REFUSALS.certificate(distrust));
  }

  /** The caller is told why, by a server that has nothing else to give. */
  private refuse(socket: Socket, peer: string, cause: string): void {
    this.warn({ peer, cause: `this server ${cause}` }, 'refusing a caller');
    const answer = { 'grpc-status': status.PERMISSION_DENIED, 'grpc-message': encodeURI(cause) };
    createHttp2Server()
      .on('stream', (stream) => {
        stream.on('error', ignore);
        if (!stream.closed) stream.respond({ 'content-type': 'application/grpc', ...answer }, { endStream: true });
      })
      .emit('connection', socket);
  }

  private drop(socket: Socket, peer: string, cause: string): void {
    this.warn({ peer, cause }, 'refusing a caller');
    socket.destroy();
  }
}
