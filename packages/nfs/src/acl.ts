/** Access control lists (RFC 8881 §6.2.1). */
import { array, type Infer, opaque, struct, u32 } from '@weft/xdr';

export const ACE_TYPES = { allow: 0, deny: 1 } as const;

export const ACE_FLAGS = {
  filesInherit: 0x1,
  directoriesInherit: 0x2,
  noPropagation: 0x4,
  inheritOnly: 0x8,
  isGroup: 0x40,
  inherited: 0x80,
} as const;

/** On a directory, the first three are to list it, to add a file and to add a directory. */
export const RIGHTS = {
  read: 0x1,
  write: 0x2,
  append: 0x4,
  readNamedAttributes: 0x8,
  writeNamedAttributes: 0x10,
  execute: 0x20,
  deleteChild: 0x40,
  readAttributes: 0x80,
  writeAttributes: 0x100,
  writeRetention: 0x200,
  writeRetentionHold: 0x400,
  delete: 0x1_0000,
  readAcl: 0x2_0000,
  writeAcl: 0x4_0000,
  writeOwner: 0x8_0000,
  synchronize: 0x10_0000,
} as const;

export const ACL_FLAGS = { autoInherit: 1, protected: 2, defaulted: 4 } as const;

export const ace = struct({ type: u32, flags: u32, rights: u32, who: opaque() });
export type Ace = Infer<typeof ace>;

export const flaggedAcl = struct({ flags: u32, entries: array(ace) });
export type FlaggedAcl = Infer<typeof flaggedAcl>;
