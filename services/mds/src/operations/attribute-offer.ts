import { ALL_ATTRIBUTES, attributeMask, type Bitmap, difference, intersection, intersects, NfsError } from '@weft/nfs';

const WRITE_ONLY = attributeMask('setAccessTime', 'setModifyTime', 'modeWithUmask');
const SETTABLE = attributeMask(
  'size',
  'mode',
  'owner',
  'group',
  'setAccessTime',
  'setModifyTime',
  'label',
  'modeWithUmask',
);
const OF_4_2 = attributeMask('cloneBlockBytes', 'spaceFreed', 'changeType', 'label', 'modeWithUmask', 'xattrSupport');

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

const OFFERS = {
  minorVersion1: new AttributeOffer(difference(ALL_ATTRIBUTES, OF_4_2)),
  withoutLabels: new AttributeOffer(difference(ALL_ATTRIBUTES, attributeMask('label'))),
  all: new AttributeOffer(ALL_ATTRIBUTES),
};

export function offerFor(minorVersion: number, hasLabels: boolean): AttributeOffer {
  if (minorVersion < 2) return OFFERS.minorVersion1;
  return hasLabels ? OFFERS.all : OFFERS.withoutLabels;
}
