import type { z } from 'zod';
import type { ResultRecord, StartRecord } from '../protocol/journal.js';
import { parseOrThrow } from '../protocol/validation.js';

/** One field of a kind's records. What comes from the store is checked when it is first read. */
class Field<Data> {
  readonly #checked = new WeakMap<object, { data: Data }>();

  constructor(private readonly schema: z.ZodType<Data>) {}

  read(record: StartRecord | ResultRecord, stored: unknown): Data {
    const what = `${record.type} record "${record.key}" of the request "${record.requestId}"`;
    const known = this.#checked.get(record) ?? {
      data: parseOrThrow(this.schema, stored, 'STORE_CORRUPT', what),
    };
    this.#checked.set(record, known);
    return known.data;
  }

  /** What this process writes needs no check. */
  trust(record: object, data: Data): void {
    this.#checked.set(record, { data });
  }
}

/** A kind of step or wait: the name in its records' types, what it starts with, and what it gives. */
export class Kind<Input, Value> {
  readonly input: Field<Input>;
  readonly value: Field<Value>;

  constructor(
    readonly name: string,
    schemas: { input: z.ZodType<Input>; value: z.ZodType<Value> },
  ) {
    this.input = new Field(schemas.input);
    this.value = new Field(schemas.value);
  }
}
