import { LlmStatus } from '../../protocol/audit.js';
import { createAuditor } from '../plugin/auditor.js';
import { numberAt, stringAt, valueAt } from '../plugin/fields.js';
import { CUT_SHORT } from './reply.js';

export const anthropicAuditor = createAuditor('claude', (chunk) => {
  const usage = valueAt(chunk, 'usage') ?? valueAt(chunk, 'message', 'usage');
  const cutOff = CUT_SHORT.includes(
    stringAt(chunk, 'stop_reason') ?? stringAt(chunk, 'delta', 'stop_reason'),
  );
  return {
    usage,
    status: valueAt(chunk, 'error') ? LlmStatus.ERROR : cutOff ? LlmStatus.PARTIAL : undefined,
    input: numberAt(usage, 'input_tokens'),
    output: numberAt(usage, 'output_tokens'),
    cache_read: numberAt(usage, 'cache_read_input_tokens'),
    cache_write: numberAt(usage, 'cache_creation_input_tokens'),
    thinking: numberAt(usage, 'output_tokens_details', 'thinking_tokens'),
  };
});
