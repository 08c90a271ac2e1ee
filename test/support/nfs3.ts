import { type Args3, NFS3, type Outcome3, type Procedure3, type Result3 } from '@weft/nfs3';
import { type Connection, requestOf, type Sender } from '@weft/rpc';
import { Reader } from '@weft/xdr';

/** Makes one call of NFSv3. Its payloads outlive the connection's buffer. */
export function call3<Name extends Procedure3>(
  connection: Connection,
  name: Name,
  args: Args3<Name>,
  header: { readonly credential: Sender; readonly xid?: number },
): Promise<Outcome3<Result3<Name>>> {
  const request = requestOf(NFS3, name, args as never);
  return connection.call({
    ...request,
    ...header,
    decodeResult: (reader, verifier) =>
      request.decodeResult(new Reader(Buffer.from(reader.view(reader.remaining))), verifier) as never,
  });
}
