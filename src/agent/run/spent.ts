import { APPROVAL, MODEL, TOOL } from '../../context/run-steps.js';
import { RESERVED_NAMES } from '../../protocol/tool.js';
import type { Run } from './run.js';

/**
 * Charges a resumed run for all that its journal holds, before any of it is replayed. Charged along the way,
 * one branch could spend what another had spent already, and what replay skips would be free.
 */
export function chargeRecorded({ steps: { log }, budget }: Run): void {
  for (const { result, labels, within } of log.all(MODEL)) {
    if (result?.value) budget.spendTokens(result.value.usage, labels.stepId ?? labels.phase ?? 'execution');
    if (within !== undefined) budget.countToolCall(within);
  }
  for (const { key, identity, labels } of log.all(APPROVAL)) {
    if (identity.name !== undefined) budget.countToolCall(labels.call ?? key);
  }
  for (const { key, identity, result } of log.all(TOOL)) {
    const code = result?.value?.error?.code;
    const isReserved = RESERVED_NAMES.includes(identity.name ?? '') && code !== 'TOOL_NOT_FOUND';
    if (!isReserved && code !== 'BUDGET_EXHAUSTED') budget.countToolCall(key);
  }
}
