import type { Usage } from '../../protocol/model.js';
import { isRecord } from '../../protocol/validation.js';
import { numberAt, valueAt } from '../plugin/fields.js';
import { firstChoiceOf } from './first-choice.js';

/** Groq and Moonshot have places of their own for it. */
export function usageIn(chunk: unknown): unknown {
  if (!isRecord(chunk)) return undefined;
  return chunk.usage ?? valueAt(chunk.x_groq, 'usage') ?? firstChoiceOf(chunk)?.usage ?? undefined;
}

export function cachedTokens(usage: unknown): number | undefined {
  return (
    numberAt(usage, 'prompt_tokens_details', 'cached_tokens') ??
    numberAt(usage, 'prompt_cache_hit_tokens') ??
    numberAt(usage, 'cached_tokens')
  );
}

/** xAI and Gemini leave reasoning out of `completion_tokens`, which shows in the total. */
export function normalisedUsage(usage: unknown): Usage {
  const input = numberAt(usage, 'prompt_tokens');
  const completion = numberAt(usage, 'completion_tokens') ?? 0;
  const reasoning = numberAt(usage, 'completion_tokens_details', 'reasoning_tokens');
  const total = numberAt(usage, 'total_tokens');
  const implied = total === undefined || input === undefined ? 0 : total - input;
  return {
    input: input ?? 0,
    output: Math.max(completion, implied),
    cacheRead: cachedTokens(usage),
    cacheWrite: numberAt(usage, 'prompt_tokens_details', 'cache_write_tokens'),
    reasoning,
  };
}
