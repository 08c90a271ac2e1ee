import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { KerberosOptions } from '@weft/nfs-client';
import { type GssFlavor, GssInitiator } from '@weft/rpc';
import { canConnect, loopbackAddress } from './addresses.ts';
import { output, TestProcess } from './process.ts';
import { temporaryFolder } from './scope.ts';

export const REALM = 'WEFT.TEST';
export const SERVICE = `nfs/server.weft.test@${REALM}`;
const PORT = 8888;

/** The same users as in guest-process.ts. */
export const ID_MAP = `
domain: weft.test
groups: { alice: 2001, bob: 2002, staff: 3000 }
users:
  alice: { uid: 1001, gid: alice, groups: [staff] }
  bob: { uid: 1002, gid: bob }
`;

export interface KdcOptions {
  /** By default a loopback address of its own. */
  readonly host?: string;
}

/** A real MIT KDC, which has SERVICE, alice and bob. This process, and those that it starts from now on, use it. */
export class Kdc {
  /** The server's. */
  readonly keytab: string;
  readonly idMap: string;
  readonly config: string;

  private constructor(private readonly folder: string) {
    this.keytab = this.keytabOf(SERVICE);
    this.idMap = join(folder, 'id-map.yaml');
    this.config = join(folder, 'krb5.conf');
  }

  static async start({ host: given }: KdcOptions = {}): Promise<Kdc> {
    const host = given ?? (await loopbackAddress());
    const folder = await temporaryFolder();
    const kdc = new Kdc(folder);
    const config = `
      [libdefaults]
        default_realm = ${REALM}
        dns_lookup_kdc = false
        dns_canonicalize_hostname = false
        rdns = false
        udp_preference_limit = 1
      [realms]
        ${REALM} = {
          kdc = ${host}:${PORT}
          kdc_listen = ${host}:${PORT}
          kdc_tcp_listen = ${host}:${PORT}
          database_name = ${folder}/principals
          key_stash_file = ${folder}/stash
        }
      [logging]
        kdc = STDERR
    `;
    await writeFile(kdc.config, config.replace(/^ +/gm, ''));
    await writeFile(kdc.idMap, ID_MAP);
    Object.assign(process.env, { KRB5_CONFIG: kdc.config, KRB5_KDC_PROFILE: kdc.config });
    await output(['/usr/sbin/kdb5_util', 'create', '-s', '-P', 'only for tests']);
    for (const principal of [SERVICE, 'alice', 'bob']) await kdc.add(principal);
    const server = TestProcess.serve('kdc', ['/usr/sbin/krb5kdc', '-n']);
    await server.until(() => canConnect(host, PORT));
    return kdc;
  }

  /** For `up`, `mds` and `ds`. */
  get flags(): string[] {
    return ['--keytab', this.keytab, '--id-map', this.idMap];
  }

  keytabOf(principal: string): string {
    return join(this.folder, `${encodeURIComponent(principal).replaceAll('%', '-')}.keytab`);
  }

  /** Makes a principal, and adds its keys to a keytab. `options` are those of kadmin's `addprinc`. */
  async add(principal: string, { keytab = this.keytabOf(principal), options = [] as string[] } = {}): Promise<void> {
    await this.admin('addprinc', '-randkey', ...options, principal);
    await this.admin('ktadd', '-k', keytab, principal);
  }

  admin(...command: string[]): Promise<string> {
    return output(['/usr/sbin/kadmin.local', ...command]);
  }

  /** The `kerberos` of our client's options. It gets new tickets. */
  as(principal: string, flavor: GssFlavor, service = SERVICE): KerberosOptions {
    return { initiator: new GssInitiator(principal, this.keytabOf(principal)), flavor, serviceOf: () => service };
  }
}
