import {
  ALL_ATTRIBUTES,
  attributeMask,
  type Bitmap,
  bitmapOf,
  bitsOf,
  difference,
  intersection,
  intersects,
  NfsError,
} from '@weft/nfs';

export const DELEGATED_TIMES = attributeMask('delegatedAccessTime', 'delegatedModifyTime');
/** The others can be given at creation too. */
export const ONLY_AFTER_CREATION = attributeMask('maskedMode', 'delegatedAccessTime', 'delegatedModifyTime');

const WRITE_ONLY_NAMES = [
  'setAccessTime',
  'setModifyTime',
  'modeWithUmask',
  'maskedMode',
  'delegatedAccessTime',
  'delegatedModifyTime',
] as const;
export type WriteOnly = (typeof WRITE_ONLY_NAMES)[number];
const WRITE_ONLY = attributeMask(...WRITE_ONLY_NAMES);
const SETTABLE = attributeMask(
  ...WRITE_ONLY_NAMES,
  ...(['size', 'mode', 'owner', 'group', 'acl', 'flaggedAcl', 'label'] as const),
  ...(['birthTime', 'backupTime', 'isArchived', 'isHidden', 'isSystem'] as const),
);

/** The attributes that a client is offered. */
export class AttributeOffer {
  readonly settable: Bitmap;
  private readonly writeOnly: Bitmap;

  constructor(readonly supported: Bitmap) {
    this.settable = intersection(supported, SETTABLE);
    this.writeOnly = intersection(supported, WRITE_ONLY);
  }

  /** What a request for `mask` is answered with. */
  readableOf(mask: Bitmap): Bitmap {
    if (intersects(mask, this.writeOnly)) throw new NfsError('INVAL');
    return intersection(mask, this.supported);
  }
}

const upTo = (last: number): Bitmap => bitmapOf(bitsOf(ALL_ATTRIBUTES).filter((number) => number <= last));

/** By minor version. */
const OFFERS = [upTo(55), upTo(76), ALL_ATTRIBUTES].map((supported) => new AttributeOffer(supported));
const WITHOUT_LABELS = new AttributeOffer(difference(ALL_ATTRIBUTES, attributeMask('label')));

export function offerFor(minorVersion: number, hasLabels: boolean): AttributeOffer {
  return minorVersion === 2 && !hasLabels ? WITHOUT_LABELS : (OFFERS[minorVersion] as AttributeOffer);
}
