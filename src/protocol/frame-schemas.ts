import { z } from 'zod';
import { clientFrameSchemas, serverFrameSchemas } from './frames.js';
import type { JsonSchema } from './json-schema.js';

/** The JSON Schema (2020-12) of each of the eleven frames, by type, for neurons in other languages. */
export function frameJsonSchemas(): Record<string, JsonSchema> {
  const schemas = Object.entries({ ...clientFrameSchemas, ...serverFrameSchemas });
  return Object.fromEntries(
    schemas.map(([type, schema]) => [type, { ...z.toJSONSchema(schema, { io: 'input' }) }]),
  );
}
