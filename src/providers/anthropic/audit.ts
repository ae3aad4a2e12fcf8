import { LlmStatus } from '../../protocol/audit.js';
import { createAuditor } from '../plugin/auditor.js';
import { numberAt, stringAt, valueAt } from '../plugin/fields.js';

export const anthropicAuditor = createAuditor('claude', (chunk) => {
  const usage = valueAt(chunk, 'usage') ?? valueAt(chunk, 'message', 'usage');
  const cutOff = (stringAt(chunk, 'stop_reason') ?? stringAt(chunk, 'delta', 'stop_reason')) === 'max_tokens';
  return {
    usage,
    status: valueAt(chunk, 'error') ? LlmStatus.ERROR : cutOff ? LlmStatus.PARTIAL : undefined,
    input: numberAt(usage, 'input_tokens'),
    output: numberAt(usage, 'output_tokens'),
    cache_read: numberAt(usage, 'cache_read_input_tokens'),
    cache_write: numberAt(usage, 'cache_creation_input_tokens'),
  };
});
