import { LlmStatus } from '../../protocol/audit.js';
import { createAuditor } from '../plugin/auditor.js';
import { numberAt, stringAt, valueAt } from '../plugin/fields.js';
import { CUT_SHORT, FAILED } from './chat-reply.js';
import { cachedTokens, usageIn } from './usage.js';

/** By a chat completion's finish reason, or a response's status. */
const STATUSES = new Map<unknown, LlmStatus>([
  ...[...CUT_SHORT, 'incomplete'].map((ending) => [ending, LlmStatus.PARTIAL] as const),
  ...[...FAILED, 'content_filter', 'failed'].map((ending) => [ending, LlmStatus.ERROR] as const),
]);

export const openAIAuditor = createAuditor('openai', (chunk) => {
  const body = valueAt(chunk, 'response') ?? chunk;
  const usage = usageIn(body);
  const ending = stringAt(body, 'choices', 0, 'finish_reason') ?? stringAt(body, 'status');
  return {
    usage,
    status:
      valueAt(body, 'error') || valueAt(chunk, 'type') === 'error' ? LlmStatus.ERROR : STATUSES.get(ending),
    input: numberAt(usage, 'prompt_tokens') ?? numberAt(usage, 'input_tokens'),
    output: numberAt(usage, 'completion_tokens') ?? numberAt(usage, 'output_tokens'),
    cache_read: cachedTokens(usage) ?? numberAt(usage, 'input_tokens_details', 'cached_tokens'),
    cache_write:
      numberAt(usage, 'prompt_tokens_details', 'cache_write_tokens') ??
      numberAt(usage, 'input_tokens_details', 'cache_write_tokens'),
    thinking:
      numberAt(usage, 'completion_tokens_details', 'reasoning_tokens') ??
      numberAt(usage, 'output_tokens_details', 'reasoning_tokens'),
  };
});
