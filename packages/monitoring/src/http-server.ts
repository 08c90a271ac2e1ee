import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import {
  Admissions,
  type Endpoint,
  type Eventually,
  errorCode,
  type Logger,
  listenError,
  throttledWarning,
} from '@weft/runtime';
import type { PageGuard } from './page-guard.ts';

const CONNECTIONS = { total: 512, perAddress: 128 };
/** Of one connection. Each is a few bytes to send, and kilobytes to keep. */
const MAX_UNANSWERED = 16;
const REQUEST_TIMEOUT_MS = 5000;
/** Longer than any answer takes. It ends connections that do not read theirs. */
const SILENCE_MS = 30_000;

export interface Page {
  readonly body: string;
  /** 200 by default. */
  readonly status?: number;
  /** Plain text by default. */
  readonly type?: string;
  readonly headers?: Readonly<Record<string, string>>;
}

export type Pages = ReadonlyMap<string, () => Eventually<Page>>;

const HEADERS = {
  'cache-control': 'no-store',
  'x-content-type-options': 'nosniff',
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'",
};

/** Serves pages that can only be read. */
export class HttpServer {
  private readonly server = createServer(
    { requestTimeout: REQUEST_TIMEOUT_MS, headersTimeout: REQUEST_TIMEOUT_MS, connectionsCheckingInterval: 1000 },
    (request, response) => this.take(request, response),
  ).setTimeout(SILENCE_MS);
  /** Requests that come while a page is being made share it, so that many cost no more than one. */
  private readonly making = new Map<string, Promise<Page>>();
  private readonly unanswered = new WeakMap<Socket, number>();
  private readonly warn: ReturnType<typeof throttledWarning>;

  private constructor(
    private readonly pages: Pages,
    private readonly guard: PageGuard,
    log: Logger,
  ) {
    this.warn = throttledWarning(log);
    const admissions = new Admissions(
      () => CONNECTIONS,
      (bound, peer) => this.warn({ peer, limit: CONNECTIONS[bound] }, 'too many HTTP connections'),
    );
    this.server.on('connection', (socket: Socket) => {
      const place = socket.remoteAddress && admissions.admit(socket.remoteAddress, () => socket.destroy());
      if (place) socket.once('close', place.leave);
      else socket.destroy();
    });
  }

  /** With `orAnyPort`, a port that is in use gives way to a free one. */
  static async bind(
    endpoint: Endpoint & { orAnyPort: boolean },
    pages: Pages,
    guard: PageGuard,
    log: Logger,
  ): Promise<HttpServer> {
    const { host, port, orAnyPort } = endpoint;
    const http = new HttpServer(pages, guard, log);
    try {
      await once(http.server.listen({ host, port }), 'listening');
    } catch (error) {
      if (!orAnyPort || errorCode(error) !== 'EADDRINUSE') throw listenError(error, endpoint, '--http-port');
      log.info({ port }, 'the default HTTP port is in use, so a free one is taken; --http-port chooses one');
      return HttpServer.bind({ host, port: 0, orAnyPort: false }, pages, guard, log);
    }
    http.server.on('error', (error) => http.warn({ cause: error.message }, 'cannot accept an HTTP connection'));
    return http;
  }

  get port(): number {
    return (this.server.address() as AddressInfo).port;
  }

  close(): void {
    this.server.close();
    this.server.closeAllConnections();
  }

  private take(request: IncomingMessage, response: ServerResponse): void {
    const { socket } = request;
    const count = (change: number): number => {
      const sum = (this.unanswered.get(socket) ?? 0) + change;
      this.unanswered.set(socket, sum);
      return sum;
    };
    if (count(1) > MAX_UNANSWERED) return void socket.destroy();
    response.once('close', () => count(-1));
    void this.answer(request, response);
  }

  private async answer({ method, url = '', headers }: IncomingMessage, response: ServerResponse): Promise<void> {
    const isRead = method === 'GET' || method === 'HEAD';
    const page: Page = isRead
      ? await this.page(url.split('?')[0] as string, headers.authorization)
      : { status: 405, body: 'this is read-only\n' };
    response.writeHead(page.status ?? 200, {
      ...HEADERS,
      ...page.headers,
      ...(isRead ? {} : { allow: 'GET, HEAD' }),
      'content-type': page.type ?? 'text/plain; charset=utf-8',
      'content-length': Buffer.byteLength(page.body),
    });
    response.end(page.body);
  }

  private page(path: string, authorization: string | undefined): Eventually<Page> {
    const make = this.pages.get(path);
    if (!make) return { status: 404, body: `not found; there are ${[...this.pages.keys()].join(', ')}\n` };
    const refusal = this.guard.refusal(path, authorization);
    if (refusal) return refusal;
    const page =
      this.making.get(path) ??
      (async () => make())()
        .catch((error) => {
          this.warn({ err: error, path }, 'cannot answer an HTTP request');
          return { status: 500, body: "the answer could not be made; see the server's log\n" };
        })
        .finally(() => this.making.delete(path));
    this.making.set(path, page);
    return page;
  }
}
