/** How a client finds a program's port (RFC 1833). */
import { bool, list, nothing, struct, text, u32 } from '@weft/xdr';

export const RPCBIND_PORT = 111;
export const IP_PROTOCOLS = { tcp: 6, udp: 17 } as const;

const mapping = struct({ program: u32, version: u32, protocol: u32, port: u32 });

export const PORT_MAPPER = {
  number: 100000,
  version: 2,
  procedures: {
    SET: { number: 1, args: mapping, result: bool },
    UNSET: { number: 2, args: mapping, result: bool },
    GETPORT: { number: 3, args: mapping, result: u32 },
    DUMP: { number: 4, args: nothing, result: list(mapping) },
  },
} as const;

const word = text(256);
const binding = struct({ program: u32, version: u32, netid: word, address: word, owner: word });

/** Version 4 has all of these too. */
export const RPCBIND = {
  number: PORT_MAPPER.number,
  version: 3,
  procedures: {
    SET: { number: 1, args: binding, result: bool },
    UNSET: { number: 2, args: binding, result: bool },
    GETADDR: { number: 3, args: binding, result: word },
    DUMP: { number: 4, args: nothing, result: list(binding) },
    GETVERSADDR: { number: 9, args: binding, result: word },
  },
} as const;
