import { isRecord } from '../../protocol/validation.js';

/** What runs for every token names its fields, since a lookup by path cannot be optimised. */
export function firstChoiceOf(chunk: unknown): Record<string, unknown> | undefined {
  const choice: unknown = isRecord(chunk) && Array.isArray(chunk.choices) ? chunk.choices[0] : undefined;
  return isRecord(choice) ? choice : undefined;
}
