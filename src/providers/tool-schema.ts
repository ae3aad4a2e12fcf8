import { messageOf } from '../protocol/errors.js';
import type { JsonSchema } from '../protocol/json-schema.js';
import type { ToolSpec } from '../protocol/model.js';
import { toDraft2020 } from '../protocol/schemas/dialects.js';
import { rewrite } from '../protocol/schemas/walk.js';
import { forAnthropic, forGemini, forOllama } from './schemas/families.js';
import { withPlainRoot } from './schemas/plain-root.js';
import { portable } from './schemas/portable.js';
import { wireName } from './tool-calls.js';

type ObjectSchema = { type: 'object'; [key: string]: unknown };

/** The dialect of JSON Schema that a family's servers take. */
export type SchemaDialect = 'openai' | 'anthropic' | 'gemini' | 'ollama';

/** A tool as it goes on the wire. */
export interface WireTool {
  name: string;
  description: string;
  schema: ObjectSchema;
}

const FAMILIES: Record<SchemaDialect, (schema: JsonSchema) => JsonSchema> = {
  openai: (schema) => schema,
  anthropic: forAnthropic,
  gemini: forGemini,
  ollama: forOllama,
};

/** Every model call sends each tool's schema again. */
const converted = new WeakMap<JsonSchema, Partial<Record<SchemaDialect, ObjectSchema>>>();

/**
 * A shared copy of a tool's schema that a family's servers take, the same bytes each time.
 * It may allow more than the original, since it only informs the model. @throws if the schema is invalid.
 */
export function wireSchema({ inputSchema }: ToolSpec, dialect: SchemaDialect = 'openai'): ObjectSchema {
  const forms = converted.get(inputSchema) ?? {};
  converted.set(inputSchema, forms);
  forms[dialect] ??= {
    ...FAMILIES[dialect](withPlainRoot(rewrite(toDraft2020(inputSchema), portable))),
    type: 'object',
  };
  return forms[dialect];
}

/** The tools of a request, converted for one family. One that cannot be converted is left out, with a warning. */
export function wireTools(
  tools: readonly ToolSpec[],
  dialect: SchemaDialect,
  onWarning?: (message: string) => void,
): WireTool[] {
  return tools.flatMap((tool) => {
    try {
      return { name: wireName(tool.name), description: tool.description, schema: wireSchema(tool, dialect) };
    } catch (error) {
      onWarning?.(
        `The tool "${tool.name}" is left out until its input schema is corrected: ${messageOf(error)}.`,
      );
      return [];
    }
  });
}
