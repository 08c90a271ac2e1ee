declare const brand: unique symbol;

/** Names an inode. It is never reused. */
export type FileId = number & { readonly [brand]: 'FileId' };
export type SlotId = number & { readonly [brand]: 'SlotId' };

export const ROOT_ID = 1 as FileId;
