import type Anthropic from '@anthropic-ai/sdk';
import type { ModelRequest } from '../../protocol/model.js';
import { type CallRules, nearestEffort } from '../call-rules.js';

type Fields = Pick<Anthropic.Beta.MessageCreateParams, 'thinking' | 'output_config'>;

/** The beta under which `block_binding` may be sent. */
export const BINDING_BETA = 'thinking-binding-controls-2026-08-01';

/** Has the API drop a thinking block whose prefix has changed, as after compression, and not refuse the request. */
export const DROP_UNBOUND: Anthropic.Beta.BetaThinkingConfigAdaptive = {
  type: 'adaptive',
  block_binding: { prefix_mismatch_behavior: 'drop_block' },
};

const LEVELS = ['low', 'medium', 'high', 'xhigh', 'max'] as const;
const BUDGETS = { low: 2_048, medium: 8_192, high: 16_384, xhigh: 16_384, max: 16_384 };
const MIN_BUDGET = 1_024;

/** A request's effort, in the fields that its generation of Claude takes. */
export function effortFields(request: ModelRequest, rules: CallRules): Fields {
  const effort = nearestEffort(request, rules, LEVELS);
  if (!effort) return {};
  const { thinkingOn, thinkingOff } = rules.facts;
  const isOff = request.effort === 'none';
  if (thinkingOn === 'enabled') {
    // The budget is part of the output, and must leave room for an answer.
    const budget_tokens = Math.min(BUDGETS[effort], Math.floor((request.maxOutputTokens ?? Infinity) / 2));
    return { thinking: isOff || budget_tokens < MIN_BUDGET ? undefined : { type: 'enabled', budget_tokens } };
  }
  const output_config = { effort };
  if (thinkingOn) return { output_config, thinking: isOff ? undefined : { type: thinkingOn } };
  return isOff && thinkingOff ? { output_config, thinking: { type: thinkingOff } } : { output_config };
}
