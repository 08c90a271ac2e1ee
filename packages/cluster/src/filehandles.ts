import { type Cipher, createCipheriv, timingSafeEqual } from 'node:crypto';
import { NfsError } from '@weft/nfs';
import { RecentCache } from '@weft/runtime';
import { type Bytes, bufferOfBytes, decode, encodeToBytes, fixedOpaque, struct, u32, u53 } from '@weft/xdr';
import type { Cluster } from './cluster-map.ts';
import type { FileId } from './ids.ts';

const VERSION = 1;
const WHOLE_FILE_SYSTEM_EXPORT = 0;
const SIGNED_BYTES = 24;
const MAC_BYTES = 12;
const CACHED_HANDLES = 32_768;

const signedPart = struct({ version: u32, clusterId: fixedOpaque(8), exportId: u32, fileId: u53 });

/** Persistent filehandles, the same on every server. At 36 bytes they also fit NFSv3. A MAC keeps them from being guessed. */
export class Filehandles {
  private readonly clusterId: Bytes;
  private readonly cipher: Cipher;
  private readonly prefix: Bytes;
  private readonly files = new RecentCache<Bytes, FileId>(CACHED_HANDLES);
  private readonly handles = new RecentCache<FileId, Bytes>(CACHED_HANDLES);

  constructor({ id, handleKey }: Pick<Cluster, 'id' | 'handleKey'>) {
    this.clusterId = Buffer.from(id, 'hex').toString('latin1');
    this.cipher = createCipheriv('aes-256-ecb', Buffer.from(handleKey, 'hex'), null);
    this.prefix = encodeToBytes(u32, VERSION) + this.clusterId;
  }

  handleOf(fileId: FileId): Bytes {
    const known = this.handles.get(fileId);
    if (known) return known;
    const { clusterId } = this;
    const signed = encodeToBytes(signedPart, {
      version: VERSION,
      clusterId,
      exportId: WHOLE_FILE_SYSTEM_EXPORT,
      fileId,
    });
    const handle = signed + this.mac(signed).toString('latin1');
    this.handles.set(fileId, handle);
    this.files.set(handle, fileId);
    return handle;
  }

  fileOf(handle: Bytes): FileId {
    const known = this.files.get(handle);
    if (known) return known;
    if (handle.length !== SIGNED_BYTES + MAC_BYTES) throw new NfsError('BADHANDLE');
    // Addresses get reused, so a client may well bring the handles of another cluster.
    if (!handle.startsWith(this.prefix)) throw new NfsError('STALE');
    const signed = handle.slice(0, SIGNED_BYTES);
    if (!timingSafeEqual(this.mac(signed), bufferOfBytes(handle.slice(SIGNED_BYTES)))) throw new NfsError('BADHANDLE');
    const fileId = decode(signedPart, signed).fileId as FileId;
    this.files.set(handle, fileId);
    return fileId;
  }

  /**
   * CBC-MAC of one block, at a tenth of the cost of setting up an HMAC. The block is all but the cluster's id, for which
   * the key stands.
   */
  private mac(signed: Bytes): Buffer {
    return this.cipher.update(signed.slice(0, 4) + signed.slice(this.prefix.length), 'latin1').subarray(0, MAC_BYTES);
  }
}
