import { LlmStatus } from '../../protocol/audit.js';
import { createAuditor } from '../plugin/auditor.js';
import { numberAt, stringAt, valueAt } from '../plugin/fields.js';
import { CUT_SHORT } from './reply.js';

export const geminiAuditor = createAuditor('gemini', (chunk) => {
  const usage = valueAt(chunk, 'usageMetadata');
  const cutOff = CUT_SHORT.test(stringAt(chunk, 'candidates', 0, 'finishReason') ?? '');
  return {
    usage,
    status: valueAt(chunk, 'error') ? LlmStatus.ERROR : cutOff ? LlmStatus.PARTIAL : undefined,
    input: numberAt(usage, 'promptTokenCount'),
    output: numberAt(usage, 'candidatesTokenCount'),
    cache_read: numberAt(usage, 'cachedContentTokenCount'),
    thinking: numberAt(usage, 'thoughtsTokenCount'),
  };
});
