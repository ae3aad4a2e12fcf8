import { LlmStatus } from '../../protocol/audit.js';
import { createAuditor } from '../plugin/auditor.js';
import { numberAt, valueAt } from '../plugin/fields.js';

export const ollamaAuditor = createAuditor('ollama', (chunk) => ({
  status: valueAt(chunk, 'error')
    ? LlmStatus.ERROR
    : valueAt(chunk, 'done_reason') === 'length'
      ? LlmStatus.PARTIAL
      : undefined,
  input: numberAt(chunk, 'prompt_eval_count'),
  output: numberAt(chunk, 'eval_count'),
}));
