import { LlmStatus } from '../../protocol/audit.js';
import { createAuditor } from '../plugin/auditor.js';
import { numberAt, valueAt } from '../plugin/fields.js';

export const geminiAuditor = createAuditor('gemini', (chunk) => {
  const usage = valueAt(chunk, 'usageMetadata');
  const cutOff = valueAt(chunk, 'candidates', 0, 'finishReason') === 'MAX_TOKENS';
  return {
    usage,
    status: valueAt(chunk, 'error') ? LlmStatus.ERROR : cutOff ? LlmStatus.PARTIAL : undefined,
    input: numberAt(usage, 'promptTokenCount'),
    output: numberAt(usage, 'candidatesTokenCount'),
    cache_read: numberAt(usage, 'cachedContentTokenCount'),
    thinking: numberAt(usage, 'thoughtsTokenCount'),
  };
});
