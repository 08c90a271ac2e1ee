import { randomUUID } from 'node:crypto';
import { NfsError } from '@weft/nfs';
import { type Layout, Mount, type OpenFile } from '@weft/nfs-client';
import { eventually } from '../../test/support/eventually.ts';
import type { Server } from '../../test/support/network-cluster.ts';

const PAGE = Buffer.alloc(4096, 'weft');
/** Sparse, and larger than any stripe, so that no read has to ask where the file ends. */
const WIDE_FILE_BYTES = 2n ** 32n;

/** A client that touches files as lightly as it can, so that what it costs is the metadata server's part. */
export class LightClient {
  private held: OpenFile | undefined;

  private constructor(
    private readonly mount: Mount,
    /** The name of its file that spans every data server. */
    private readonly wideFile: string,
  ) {}

  static async mount(mds: Server, wideFile: string): Promise<LightClient> {
    const callbacks = {
      CB_LAYOUTRECALL() {
        throw new NfsError('NOMATCHING_LAYOUT');
      },
      CB_NOTIFY_DEVICEID() {},
    };
    const credential = { uid: 1000, gid: 1000, groups: [] };
    const mount = await Mount.open(mds, { owner: randomUUID(), credential, reservedPort: false, callbacks });
    return new LightClient(mount, wideFile);
  }

  async renewLease(): Promise<void> {
    await this.mount.mds.call();
  }

  async writeSmallFile(): Promise<void> {
    const file = await this.mount.openFile(randomUUID(), { create: { mode: 0o644 } });
    await file.getLayout('readWrite');
    await file.write(0n, PAGE, 'fileSync');
    await file.close();
  }

  async createWideFile(): Promise<void> {
    await (await this.mount.openFile(this.wideFile, { create: { mode: 0o644, size: WIDE_FILE_BYTES } })).close();
  }

  async writeWideFile(): Promise<void> {
    const file = await this.mount.openFile(this.wideFile);
    await Promise.all(offsetAtEachServer(await file.getLayout('readWrite')).map((offset) => file.write(offset, PAGE)));
    await file.close();
  }

  async readWideFile(): Promise<void> {
    await this.holdWideFile();
    await this.held?.close();
    this.held = undefined;
  }

  /** Leaves the client with a current layout, and with a grant at every data server. */
  async holdWideFile(): Promise<void> {
    this.held ??= await this.mount.openFile(this.wideFile, { access: 'read' });
    const file = this.held;
    const layout = await eventually(() => file.getLayout('read'));
    await Promise.all(offsetAtEachServer(layout).map((offset) => file.read(offset, PAGE.length)));
  }
}

function offsetAtEachServer(layout: Layout): bigint[] {
  const offsets = layout.stripes.map((_, unit) => BigInt(unit * layout.unitBytes));
  return [...new Map(offsets.map((offset) => [layout.locate(offset).server, offset])).values()];
}
