import { sizeOf } from '../json-limits.js';

const MAX_SCHEMA_VALUES = 100_000;
const MAX_SCHEMA_CHARACTERS = 1_000_000;
const MAX_SCHEMA_DEPTH = 128;

/** Adds up the parts of a schema that are written out, since references can have one part written many times. */
export class SchemaSize {
  #values = 0;
  #characters = 0;

  /** `times` raises the limits, for a copy. */
  constructor(private readonly times = 1) {}

  /** @throws once the parts are too much. */
  add(part: unknown): void {
    const { values, characters, depth } = sizeOf(part, MAX_SCHEMA_VALUES * this.times);
    this.#values += values;
    this.#characters += characters;
    if (depth > MAX_SCHEMA_DEPTH) throw new Error(`it nests more than ${MAX_SCHEMA_DEPTH} levels deep`);
    if (
      this.#values > MAX_SCHEMA_VALUES * this.times ||
      this.#characters > MAX_SCHEMA_CHARACTERS * this.times
    )
      throw new Error(
        `it is larger than the ${MAX_SCHEMA_VALUES} values and ${MAX_SCHEMA_CHARACTERS} characters that a schema may have`,
      );
  }
}

/** @throws if a schema is too large or too deep to work with. */
export function checkSchemaSize(schema: unknown): void {
  new SchemaSize().add(schema);
}
