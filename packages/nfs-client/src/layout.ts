import {
  ALL_ONES,
  FILE_LAYOUT_FLAGS,
  fileDevice,
  fileLayout,
  fromNetworkAddress,
  hasStatus,
  type Stateid,
} from '@weft/nfs';
import { defined, type Endpoint } from '@weft/runtime';
import { type Bytes, decode } from '@weft/xdr';
import type { Session } from './session.ts';
import { op } from './steps.ts';

const TRIES = 5;

/** A whole-file, sparse file layout with one filehandle, which is the kind that Weft gives. */
export class Layout {
  private constructor(
    readonly stateid: Stateid,
    readonly deviceId: Bytes,
    readonly filehandle: Bytes,
    readonly unitBytes: number,
    private readonly firstStripe: number,
    /** The data server of each stripe. */
    readonly stripes: readonly Endpoint[],
  ) {}

  /** When the map changes between the layout and the question for its device, that is gone, and a new layout is needed. */
  static async get(mds: Session, filehandle: Bytes, stateid: Stateid, ioMode: 'read' | 'readWrite'): Promise<Layout> {
    for (let tries = 1; ; tries++) {
      try {
        return await Layout.getOnce(mds, filehandle, stateid, ioMode);
      } catch (error) {
        if (tries === TRIES || !hasStatus(error, 'NOENT')) throw error;
      }
    }
  }

  private static async getOnce(
    mds: Session,
    filehandle: Bytes,
    stateid: Stateid,
    ioMode: 'read' | 'readWrite',
  ): Promise<Layout> {
    const range = { offset: 0n, length: ALL_ONES, minLength: 0n };
    const get = op.LAYOUTGET({ signalAvailable: false, type: 'files', ioMode, ...range, stateid, maxBytes: 4096 });
    const [, granted] = await mds.call(op.PUTFH({ filehandle }), get);
    const segment = defined(granted.segments[0], 'the layout');
    const { deviceId, unitAndFlags, firstStripe, patternOffset, filehandles } = decode(
      fileLayout,
      segment.content.body,
    );
    const isPlain = (unitAndFlags & FILE_LAYOUT_FLAGS.all) === 0 && patternOffset === 0n && filehandles.length <= 1;
    if (!isPlain || unitAndFlags === 0 || segment.offset !== 0n || segment.length !== ALL_ONES)
      throw new Error('the layout is of an unknown kind');

    const [{ device }] = await mds.call(
      op.GETDEVICEINFO({ deviceId, type: 'files', maxBytes: 65_536, notifications: [6] }),
    );
    const { stripes, servers } = decode(fileDevice, device.body);
    if (stripes.length === 0) throw new Error('the layout has no stripes');
    const endpoints = servers.map(([address]) =>
      defined(address && fromNetworkAddress(address), "a data server's address"),
    );
    const byStripe = stripes.map((index) => defined(endpoints[index], 'the server of a stripe'));
    return new Layout(granted.stateid, deviceId, filehandles[0] ?? filehandle, unitAndFlags, firstStripe, byStripe);
  }

  /** The server that has the byte at `offset`, and how many bytes it has from there on. */
  locate(offset: bigint): { server: Endpoint; room: number } {
    const unit = BigInt(this.unitBytes);
    const stripe = Number((offset / unit + BigInt(this.firstStripe)) % BigInt(this.stripes.length));
    return { server: this.stripes[stripe] as Endpoint, room: Number(unit - (offset % unit)) };
  }
}
