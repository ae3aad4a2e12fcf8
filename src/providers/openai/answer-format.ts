import type { ModelRules } from '../../config/settings/providers.js';
import type { ModelRequest } from '../../protocol/model.js';
import type { Preset } from './presets.js';

/** An output schema as both APIs take it. They take only an object at the root, so any other shape is left to the prompt. */
export function answerFormat(
  { responseSchema: schema, tools }: ModelRequest,
  { structuredOutput }: ModelRules,
  { formatBlocksTools }: Preset,
) {
  const enforced = structuredOutput ?? !(formatBlocksTools && tools.length > 0);
  if (!enforced || schema?.type !== 'object') return undefined;
  if (schema.anyOf || schema.oneOf || schema.allOf) return undefined;
  return { name: 'answer', schema: { properties: {}, ...schema }, strict: false };
}
