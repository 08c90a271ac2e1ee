import { maxOf } from '@weft/runtime';

/** From `start` up to `end`. */
export interface Range {
  readonly start: bigint;
  readonly end: bigint;
}

export function overlaps(a: Range, b: Range): boolean {
  return a.start < b.end && b.start < a.end;
}

export interface Interval<Owner> extends Range {
  readonly owner: Owner;
  /** It orders those that start at one byte. */
  readonly serial: number;
}

interface Node<Item extends Interval<unknown>> {
  readonly item: Item;
  readonly priority: number;
  left: Tree<Item>;
  right: Tree<Item>;
  /** The furthest end at or below this node. */
  reach: bigint;
  hasOneOwner: boolean;
}

type Tree<Item extends Interval<unknown>> = Node<Item> | undefined;

/** Ranges that may overlap, in a treap. Its shape is random, so no order of requests makes it slow. */
export class IntervalTree<Item extends Interval<unknown>> {
  private root: Tree<Item>;

  add(item: Item): void {
    const node = {
      item,
      priority: Math.random(),
      left: undefined,
      right: undefined,
      reach: item.end,
      hasOneOwner: true,
    };
    const [before, after] = split(this.root, item);
    this.root = join(join(before, node), after);
  }

  delete(item: Item): void {
    this.root = without(this.root, item);
  }

  /** Of those that overlap the range and are not its owner's, the one that starts first. */
  firstOfOthers(wanted: Range & Pick<Item, 'owner'>): Item | undefined {
    return search(this.root, wanted);
  }
}

function search<Item extends Interval<unknown>>(
  node: Tree<Item>,
  wanted: Range & Pick<Item, 'owner'>,
): Item | undefined {
  if (!node || node.reach <= wanted.start) return undefined;
  const { item } = node;
  const isOwn = item.owner === wanted.owner;
  if (isOwn && node.hasOneOwner) return undefined;
  const earlier = search(node.left, wanted);
  if (earlier || item.start >= wanted.end) return earlier;
  return !isOwn && overlaps(item, wanted) ? item : search(node.right, wanted);
}

function isBefore(a: Interval<unknown>, b: Interval<unknown>): boolean {
  return a.start === b.start ? a.serial < b.serial : a.start < b.start;
}

function withChildren<Item extends Interval<unknown>>(
  node: Node<Item>,
  left: Tree<Item>,
  right: Tree<Item>,
): Node<Item> {
  const { end, owner } = node.item;
  const isOwners = (child: Tree<Item>): boolean => !child || (child.hasOneOwner && child.item.owner === owner);
  node.left = left;
  node.right = right;
  node.reach = maxOf(end, maxOf(left?.reach ?? end, right?.reach ?? end));
  node.hasOneOwner = isOwners(left) && isOwners(right);
  return node;
}

function split<Item extends Interval<unknown>>(node: Tree<Item>, at: Item): [Tree<Item>, Tree<Item>] {
  if (!node) return [undefined, undefined];
  if (isBefore(node.item, at)) {
    const [before, after] = split(node.right, at);
    return [withChildren(node, node.left, before), after];
  }
  const [before, after] = split(node.left, at);
  return [before, withChildren(node, after, node.right)];
}

/** All of `a` is before all of `b`. */
function join<Item extends Interval<unknown>>(a: Tree<Item>, b: Tree<Item>): Tree<Item> {
  if (!a || !b) return a ?? b;
  return a.priority > b.priority
    ? withChildren(a, a.left, join(a.right, b))
    : withChildren(b, join(a, b.left), b.right);
}

function without<Item extends Interval<unknown>>(node: Tree<Item>, item: Item): Tree<Item> {
  if (!node) return undefined;
  if (node.item === item) return join(node.left, node.right);
  return isBefore(item, node.item)
    ? withChildren(node, without(node.left, item), node.right)
    : withChildren(node, node.left, without(node.right, item));
}
