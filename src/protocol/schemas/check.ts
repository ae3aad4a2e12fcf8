/** A check against a JSON Schema, as a job for another thread. */
import { sizeOf } from '../json-limits.js';
import { keysWithin, loadCompiler } from '../json-schema.js';
import { isRecord } from '../validation.js';
import type { JsonSchema } from './walk.js';

/** The most that defaults may add to a value, in values and characters together. */
const MAX_DEFAULTS_SIZE = 1_000_000;

/** Without a `subject`, the schema is only compiled. */
export interface SchemaOrder {
  schema: string;
  subject?: { value: unknown };
}

/** A default that was filled in, under `key` of the object at `path`. */
export interface Filled {
  path: string[];
  key: string;
  value: unknown;
}

export async function loadSchemaCheck(): Promise<
  (order: SchemaOrder) => { problems: string[]; filled: Filled[] }
> {
  const compile = await loadCompiler();
  return ({ schema: text, subject }) => {
    const schema: JsonSchema = JSON.parse(text);
    const validate = compile(schema);
    if (!subject) return { problems: [], filled: [] };
    if (!text.includes('"default":')) return { problems: validate(subject.value), filled: [] };
    const given = keysWithin(subject.value);
    const problems = validate(subject.value);
    const filled = [...filledIn(subject.value, given, [])];
    const { values, characters } = sizeOf(filled, MAX_DEFAULTS_SIZE);
    if (values + characters <= MAX_DEFAULTS_SIZE) return { problems, filled };
    return { problems: ["the schema's defaults would make the value too large"], filled: [] };
  };
}

function* filledIn(holder: unknown, given: Map<object, Set<string>>, path: string[]): Generator<Filled> {
  const keys = isRecord(holder) && given.get(holder);
  if (!keys) return;
  given.delete(holder);
  for (const [key, value] of Object.entries(holder)) {
    if (!keys.has(key)) yield { path, key, value };
    else if (isRecord(value)) yield* filledIn(value, given, [...path, key]);
  }
}
