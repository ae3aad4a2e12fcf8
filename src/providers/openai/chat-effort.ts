import type OpenAI from 'openai';
import { EFFORTS } from '../../protocol/efforts.js';
import type { ModelRequest } from '../../protocol/model.js';
import type { Effort } from '../../protocol/routes.js';
import { type CallRules, nearestEffort } from '../call-rules.js';

/** OpenAI's field for effort, and those that other servers have in its place. */
export interface EffortFields extends Pick<OpenAI.ChatCompletionCreateParams, 'reasoning_effort'> {
  reasoning?: { effort: Effort };
  enable_thinking?: boolean;
  thinking?: { type: 'enabled' | 'disabled' };
}

/** A request's effort, as a server of this type takes it. */
export function chatEffort(request: ModelRequest, type: string, rules: CallRules): EffortFields {
  const { effort } = request;
  if (!effort) return {};
  switch (type) {
    case 'openrouter':
      // It finds the model's nearest level itself.
      return { reasoning: { effort: effort === 'max' ? 'xhigh' : effort } };
    case 'qwen':
      return { enable_thinking: effort !== 'none' };
    case 'deepseek':
      return effort === 'none'
        ? { thinking: { type: 'disabled' } }
        : {
            thinking: { type: 'enabled' },
            reasoning_effort: nearestEffort(request, rules, ['low', 'high', 'max']),
          };
    default:
      return { reasoning_effort: nearestEffort(request, rules, EFFORTS) };
  }
}
