import { createRequire } from 'node:module';
import type { JsonSchema } from '../protocol/json-schema.js';
import { type TypedSchema, toJsonSchema } from '../protocol/standard-schema.js';
import { isRecord } from '../protocol/validation.js';

const loadZod3Converter = () => createRequire(import.meta.url)('zod-to-json-schema').zodToJsonSchema;

/**
 * Whether this is a library's schema object. One that we cannot convert must count too: read as a JSON Schema,
 * it would accept anything. zod marks the JSON Schemas that it makes as standard, so that mark alone does not tell.
 */
export function isTyped(schema: TypedSchema | JsonSchema): schema is TypedSchema {
  if ('_zod' in schema || '_def' in schema) return true;
  const standard = schema['~standard'];
  return isRecord(standard) && standard.vendor !== 'zod';
}

/** The JSON Schema of what a model must write to satisfy `schema`. */
export function describeSchema(schema: TypedSchema | JsonSchema): JsonSchema {
  return isTyped(schema) ? toJsonSchema(schema, 'input', loadZod3Converter) : schema;
}
