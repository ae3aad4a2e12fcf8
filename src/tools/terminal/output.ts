/** Finds the note that stands where output was left out. */
export const CUT = /\n\[\d+ bytes left out\]\n/;

/** Keeps the start and the end of a stream of any length, in bounded memory. */
export class BoundedOutput {
  #head = Buffer.alloc(0);
  #tail = Buffer.alloc(0);
  #total = 0;
  readonly #half: number;

  constructor(maxBytes: number) {
    this.#half = Math.ceil(maxBytes / 2);
  }

  add(chunk: Buffer): void {
    this.#total += chunk.length;
    const room = this.#half - this.#head.length;
    if (room > 0) this.#head = Buffer.concat([this.#head, chunk.subarray(0, room)]);
    this.#tail = Buffer.concat([this.#tail, chunk.subarray(room).subarray(-this.#half)]).subarray(
      -this.#half,
    );
  }

  toString(): string {
    const omitted = this.#total - this.#head.length - this.#tail.length;
    if (omitted === 0) return Buffer.concat([this.#head, this.#tail]).toString();
    // A cut may fall inside a character.
    const head = this.#head.toString().replace(/\uFFFD$/, '');
    const tail = this.#tail.toString().replace(/^\uFFFD{1,3}/, '');
    return `${head}\n[${omitted} bytes left out]\n${tail}`;
  }
}
