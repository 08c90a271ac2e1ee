import { Metadata } from '@grpc/grpc-js';
import { formatEndpoint } from '@weft/runtime';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import * as proto from './index.ts';

const { ClusterKey, ControlService, GrpcConnection, GrpcRefusal, GrpcServer, GrpcStatus, unaryHandler } = proto;
const key = new ClusterKey('a'.repeat(32));

const getStatus = (connection, metadata = connection.metadata) =>
  connection.call(20_000, (_, ...rest) => connection.client(ControlService).GetStatus({}, metadata, ...rest));

describe.each(['127.0.0.1', '::1'])('on %s', (host) => {
  async function startServer(answer = () => ({ health: 'ok' })) {
    const handled = vi.fn(answer);
    const handlers = { GetStatus: unaryHandler(handled), Join: handled };
    const server = await GrpcServer.bind({ host, port: 0 }, '--port', key, (grpc) =>
      grpc.add(ControlService.service, handlers),
    );
    onTestFinished(() => server.close());
    const address = formatEndpoint({ host, port: server.port });
    return { handled, connect: (use, callerKey = key) => GrpcConnection.with(address, callerKey, use) };
  }

  test('the right key is served, and a wrong one is named', async () => {
    const { connect } = await startServer();
    expect(await connect(getStatus)).toMatchObject({ health: 'ok' });
    await expect(connect(getStatus, new ClusterKey('b'.repeat(32)))).rejects.toThrow(proto.WrongKey);
  });

  test("a call with no token, or with another server's, is UNAUTHENTICATED and reaches no handler", async () => {
    const { connect, handled } = await startServer();
    const foreign = await (await startServer()).connect(async ({ metadata }) => metadata);
    for (const metadata of [new Metadata(), foreign]) {
      const unary = (connection) => getStatus(connection, metadata);
      const stream = (connection) => connection.client(ControlService).Join({}, metadata).toArray();
      await expect(connect(unary)).rejects.toMatchObject({ code: GrpcStatus.UNAUTHENTICATED });
      await expect(connect(stream)).rejects.toMatchObject({ code: GrpcStatus.UNAUTHENTICATED });
    }
    expect(handled).not.toHaveBeenCalled();
  });

  test('a refusal reaches the caller with its code and its words', async () => {
    const { connect } = await startServer(() => Promise.reject(new GrpcRefusal(GrpcStatus.NOT_FOUND, '/é 100% gone')));
    const error = await connect(getStatus).catch((failure) => failure);
    expect([error.code, proto.grpcCause(error)]).toEqual([GrpcStatus.NOT_FOUND, '/é 100% gone']);
  });
});
