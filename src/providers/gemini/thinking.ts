import type { ThinkingConfig, ThinkingLevel } from '@google/genai';
import type { ModelRequest } from '../../protocol/model.js';
import { type CallRules, nearestEffort } from '../call-rules.js';

/** The SDK's enum is spelt out, since using it would load the SDK. */
export type Thinking = Omit<ThinkingConfig, 'thinkingLevel'> & { thinkingLevel?: `${ThinkingLevel}` };

const LEVELS = { minimal: 'MINIMAL', low: 'LOW', medium: 'MEDIUM', high: 'HIGH' } as const;
const BUDGETS = { none: 0, low: 1_024, medium: 8_192, high: 24_576 };

/** A request's effort: a budget for Gemini 2.5, and a level since. The API refuses both at once, so each clears the other. */
export function thinkingFor(request: ModelRequest, rules: CallRules): Thinking | undefined {
  if (rules.facts.thinkingOn === 'enabled') {
    const effort = nearestEffort(request, rules, ['none', 'low', 'medium', 'high']);
    return effort && { thinkingBudget: BUDGETS[effort], thinkingLevel: undefined };
  }
  const effort = nearestEffort(request, rules, ['minimal', 'low', 'medium', 'high']);
  return effort && { thinkingLevel: LEVELS[effort], thinkingBudget: undefined };
}
