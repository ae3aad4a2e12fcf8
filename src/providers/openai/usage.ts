import type { Usage } from '../../protocol/model.js';
import { numberAt, valueAt } from '../plugin/fields.js';

/** Groq and Moonshot have places of their own for it. */
export function usageIn(chunk: unknown): unknown {
  return (
    valueAt(chunk, 'usage') ?? valueAt(chunk, 'x_groq', 'usage') ?? valueAt(chunk, 'choices', 0, 'usage')
  );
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
