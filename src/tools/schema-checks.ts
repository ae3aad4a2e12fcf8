/** Checks values against JSON Schemas, either of which may be an outsider's, without holding up the event loop. */
import { type JsonSize, sizeOf } from '../protocol/json-limits.js';
import { type JsonSchema, validatorFor } from '../protocol/json-schema.js';
import type { SchemaOrder } from '../protocol/schemas/check.js';
import { checkSchemaSize } from '../protocol/schemas/size.js';
import { nodeAt } from '../protocol/schemas/walk.js';
import { isRecord } from '../protocol/validation.js';
import { offLoop, TooCostly } from './threads/pool.js';

const MAX_CHECK_MS = 2_000;
/** A plain schema this small compiles in milliseconds. */
const MAX_PLAIN_SIZE = 1_000;
/** Checking by a plain schema takes at most as many steps as its size times the value's. */
const MAX_PLAIN_STEPS = 500_000;
const CHARACTERS_PER_STEP = 32;

const plainSizes = new WeakMap<JsonSchema, number>();

/** @throws if a schema is invalid, too large, or too costly to compile. */
export async function checkSchema(schema: JsonSchema, owner: string): Promise<void> {
  if (plainSizeOf(schema) <= MAX_PLAIN_SIZE) return void (await validatorFor(schema));
  await onThread(schema, undefined, owner).catch((error: unknown) => {
    throw error instanceof TooCostly
      ? new Error(`compiling it takes ${error.message}. Make it simpler`)
      : error;
  });
}

/**
 * What is wrong with a value; nothing when it fits. Fills in those of the schema's defaults that fit.
 * A check that is stopped is a problem too. @throws if the schema is invalid.
 */
export async function problemsIn(value: unknown, schema: JsonSchema, owner: string): Promise<string[]> {
  const size = plainSizeOf(schema);
  const room = MAX_PLAIN_STEPS / size;
  if (size <= MAX_PLAIN_SIZE && stepsFor(sizeOf(value, room)) <= room)
    return (await validatorFor(schema))(value);
  try {
    const { problems, filled } = await onThread(schema, { value }, owner);
    for (const { path, key, value: given } of filled) {
      const holder = nodeAt(value, path);
      if (isRecord(holder)) holder[key] = given;
    }
    return problems;
  } catch (error) {
    if (!(error instanceof TooCostly)) throw error;
    return [
      `checking the value takes ${error.message}. Send less, or simplify the schema: avoid patterns such as (a+)+`,
    ];
  }
}

async function onThread(schema: JsonSchema, subject: SchemaOrder['subject'], owner: string) {
  checkSchemaSize(schema);
  const run = (sent: SchemaOrder['subject']) =>
    offLoop('schema', { schema: JSON.stringify(schema), subject: sent }, { ms: MAX_CHECK_MS, owner });
  return run(subject).catch((error: unknown) => {
    // A tool's result may hold a function, which is left out on its way to the model too.
    if (!(error instanceof DOMException && error.name === 'DataCloneError')) throw error;
    return run(JSON.parse(JSON.stringify(subject)));
  });
}

const stepsFor = ({ values, characters }: JsonSize) => values + characters / CHARACTERS_PER_STEP;

/** Infinite for a schema that is not plain. */
function plainSizeOf(schema: JsonSchema): number {
  let size = plainSizes.get(schema);
  if (size === undefined) {
    const measured = sizeOf(schema, MAX_PLAIN_SIZE);
    const isSmall = stepsFor(measured) <= MAX_PLAIN_SIZE;
    size = isSmall && isPlain(schema) ? stepsFor(measured) : Number.POSITIVE_INFINITY;
    plainSizes.set(schema, size);
  }
  return size;
}

/** Whether a schema has nothing that can backtrack, compare pairs, repeat itself or grow the value it checks. */
function isPlain(node: unknown): boolean {
  if (!isRecord(node)) return true;
  return Object.entries(node).every(([key, value]) => {
    if (/^(pattern|format|\$(ref|dynamicRef|recursiveRef))$/.test(key) && typeof value === 'string')
      return false;
    if (key === 'patternProperties' || (key === 'uniqueItems' && value === true)) return false;
    if (key === 'default' && isRecord(value) && Object.keys(value).length > 0) return false;
    return isPlain(value);
  });
}
