/** Shares a few places among owners. Each has at most one, and they go round, so no one's backlog holds up another. */
export class Turns {
  /** The end of each owner's line. */
  readonly #lines = new Map<string, Promise<void>>();
  readonly #waiting: (() => void)[] = [];

  constructor(private places: number) {}

  take<T>(owner: string, work: () => Promise<T>): Promise<T> {
    const result = (this.#lines.get(owner) ?? Promise.resolve()).then(() => this.#inPlace(work));
    const leave = () => {
      if (this.#lines.get(owner) === end) this.#lines.delete(owner);
    };
    const end = result.then(leave, leave);
    this.#lines.set(owner, end);
    return result;
  }

  async #inPlace<T>(work: () => Promise<T>): Promise<T> {
    if (this.places > 0) this.places--;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await work();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.places++;
    }
  }
}

/** The owner that a principal's work waits under. */
export function ownerKeyOf({ orgId, userId }: { orgId?: string; userId?: string } = {}): string {
  return JSON.stringify([orgId, userId]);
}
