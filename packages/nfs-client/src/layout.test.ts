import { ALL_ONES, fileDevice, fileLayout, NfsError, OPERATIONS, toNetworkAddress } from '@weft/nfs';
import { encodeToBytes } from '@weft/xdr';
import { expect, test } from 'vitest';
import { Layout } from './layout.ts';

const SERVER = { host: '192.0.2.1', port: 2049 };
const deviceIdOf = (serial) => `${serial}`.padStart(16, '0');

/** Each layout names a new device, and the first `withdrawn` of those are gone by the time that they are asked for. */
function serverThatWithdraws(withdrawn) {
  let serial = 0;
  return {
    async call(first) {
      if (first.operation === OPERATIONS.GETDEVICEINFO) {
        if (Number(first.args.deviceId) <= withdrawn) throw new NfsError('NOENT');
        return [
          { device: { body: encodeToBytes(fileDevice, { stripes: [0], servers: [[toNetworkAddress(SERVER)]] }) } },
        ];
      }
      const layout = { deviceId: deviceIdOf(++serial), unitAndFlags: 4096, firstStripe: 0, patternOffset: 0n };
      const body = encodeToBytes(fileLayout, { ...layout, filehandles: [] });
      return [undefined, { segments: [{ offset: 0n, length: ALL_ONES, content: { body } }] }];
    },
  };
}

test('a layout whose device has just been withdrawn is asked for again, but not for ever', async () => {
  const get = (withdrawn) => Layout.get(serverThatWithdraws(withdrawn), 'file', undefined, 'read');
  expect(await get(2)).toMatchObject({ deviceId: deviceIdOf(3), stripes: [SERVER] });
  await expect(get(Number.POSITIVE_INFINITY)).rejects.toMatchObject({ status: 'NOENT' });
});
