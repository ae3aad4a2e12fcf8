import { createRequire } from 'node:module';
import type { JsonSchema } from '../protocol/json-schema.js';
import { type TypedSchema, toJsonSchema } from '../protocol/standard-schema.js';

const loadZod3Converter = () => createRequire(import.meta.url)('zod-to-json-schema').zodToJsonSchema;

/** zod marks the JSON Schemas that it makes as standard too, so the mark alone does not tell. */
export function isTyped(schema: TypedSchema | JsonSchema): schema is TypedSchema {
  return '~standard' in schema && ('_zod' in schema || '_def' in schema);
}

/** The JSON Schema of what a model must write to satisfy `schema`. */
export function describeSchema(schema: TypedSchema | JsonSchema): JsonSchema {
  return isTyped(schema) ? toJsonSchema(schema, 'input', loadZod3Converter) : schema;
}
