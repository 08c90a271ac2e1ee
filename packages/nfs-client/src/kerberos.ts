import { NFS_PROGRAM, NFS_VERSION, operationMask } from '@weft/nfs';
import {
  type Connection,
  destroyContext,
  GSS_SERVICES,
  type GssFlavor,
  type GssInitiator,
  type GssSigner,
} from '@weft/rpc';
import type { Endpoint } from '@weft/runtime';

const NFS = { program: NFS_PROGRAM, version: NFS_VERSION };

export interface KerberosOptions {
  readonly initiator: GssInitiator;
  readonly flavor: GssFlavor;
  /** The principal of a metadata or data server, such as nfs/weft.example.com@EXAMPLE.COM. */
  serviceOf(server: Endpoint): string;
  /** Asks for SP4_MACH_CRED, with the initiator as the machine. It needs krb5i or krb5p. */
  readonly protectsState?: boolean;
}

export const MACHINE_PROTECTION = {
  kind: 'machine',
  mustEnforce: operationMask(
    'BIND_CONN_TO_SESSION',
    'CREATE_SESSION',
    'DESTROY_CLIENTID',
    'DESTROY_SESSION',
    'EXCHANGE_ID',
  ),
  mustAllow: operationMask('CLOSE', 'DELEGRETURN', 'LAYOUTRETURN', 'LOCKU', 'OPEN_DOWNGRADE'),
} as const;

/** A credential for calls to the server of `connection`, on that connection or any other. It is not renewed. */
export function signIn(connection: Connection, { initiator, flavor, serviceOf }: KerberosOptions): Promise<GssSigner> {
  return initiator.establish(connection, { ...NFS, service: serviceOf(connection.remote), flavor });
}

export function signOut(connection: Connection, signer: GssSigner): Promise<void> {
  return destroyContext(connection, NFS, signer);
}

export const CALLBACK_HANDLE = 'callbacks';

/** Asks the server to make its callbacks with the context of `signer`. */
export function callbackOffer({ flavor, handle }: GssSigner) {
  return { kind: 'gss', service: GSS_SERVICES[flavor], serverHandle: handle, clientHandle: CALLBACK_HANDLE } as const;
}
