import { createHash } from 'node:crypto';

/** Seeded choices. Each subject has dice of its own, so the order in which things happen changes no roll. */
export class Dice {
  #rolls = 0;

  constructor(
    private readonly seed: number,
    private readonly subject: string,
  ) {}

  /** A whole number from `low` up to, but not including, `high`. */
  between(low: number, high: number): number {
    const hash = createHash('sha256')
      .update(`${this.seed} ${this.subject} ${this.#rolls++}`)
      .digest();
    return low + Math.floor((hash.readUInt32BE() / 2 ** 32) * (high - low));
  }

  pick<T>(choices: readonly T[]): T {
    const choice = choices[this.between(0, choices.length)];
    if (choice === undefined) throw new RangeError('There is nothing to pick from.');
    return choice;
  }

  shuffle<T>(items: readonly T[]): T[] {
    return items
      .map((item) => ({ item, rank: this.between(0, 2 ** 32) }))
      .sort((a, b) => a.rank - b.rank)
      .map(({ item }) => item);
  }
}
