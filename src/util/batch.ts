const endOfTurn: (task: () => void) => unknown =
  typeof setImmediate === 'function' ? setImmediate : (task) => queueMicrotask(task);

/** Collects items and hands them over together at the end of the event-loop turn, never on a timer. */
export class Batch<T> {
  #items: T[] = [];

  /** A batch that reaches `maxCount` goes at once. */
  constructor(
    private readonly deliver: (items: T[]) => void,
    private readonly maxCount = Number.POSITIVE_INFINITY,
  ) {}

  add(item: T): void {
    const count = this.#items.push(item);
    if (count >= this.maxCount) this.flush();
    else if (count === 1) endOfTurn(() => this.flush());
  }

  flush(): void {
    if (this.#items.length === 0) return;
    const items = this.#items;
    this.#items = [];
    this.deliver(items);
  }
}

/** Splits `items`, in order, into groups within both limits. An item above `maxSize` stands alone. */
export function* groups<T>(
  items: T[],
  maxCount: number,
  maxSize: number,
  sizeOf: (item: T) => number,
): Generator<T[]> {
  let group: T[] = [];
  let total = 0;
  for (const item of items) {
    const size = sizeOf(item);
    if (group.length > 0 && (group.length === maxCount || total + size > maxSize)) {
      yield group;
      group = [];
      total = 0;
    }
    group.push(item);
    total += size;
  }
  if (group.length > 0) yield group;
}
