import type { EffectRecord } from '../../protocol/journal.js';
import { RESERVED_NAMES } from '../../protocol/tool.js';
import { isModelFailure } from './failures.js';
import type { Run } from './run.js';
import { AGENT_THREAD } from './scope.js';

const AGENT_REPLY = new RegExp(`^${AGENT_THREAD}(.+)/\\d+$`);
const THREAD = new RegExp(`^(?:${AGENT_THREAD})*(?:plan\\d+:(?<step>[\\w-]+)/|(?<word>[a-z]+))`);
const PHASES = new Map([
  ['intent', 'intent'],
  ['planner', 'planning'],
  ['judge', 'validation'],
  ['structure', 'validation'],
]);

/**
 * Charges a resumed run for all that its journal holds, before any of it is replayed. Charged along the way,
 * one branch could spend what another had spent already, and what replay skips would be free.
 */
export function chargeRecorded({ recorded, budget }: Run): void {
  for (const effect of recorded?.effects ?? []) {
    if (effect.type === 'reply') budget.spendTokens(effect.reply.usage, spenderOf(effect.key));
    const call = admittedCallOf(effect);
    if (call !== undefined) budget.countToolCall(call);
  }
}

/** The step or phase that a reply is put down to. */
function spenderOf(key: string): string {
  const { step, word = '' } = THREAD.exec(key)?.groups ?? {};
  return step ?? PHASES.get(word) ?? 'execution';
}

/** The key of the tool call that a record shows to have been charged. */
function admittedCallOf(effect: EffectRecord): string | undefined {
  switch (effect.type) {
    case 'reply':
      return AGENT_REPLY.exec(effect.key)?.[1];
    case 'question':
      return effect.chunk.type === 'approval-request' ? effect.key : undefined;
    case 'tool-start':
      return RESERVED_NAMES.includes(effect.tool) ? undefined : effect.key;
    case 'tool-result': {
      const code = effect.error?.code;
      const isReserved = RESERVED_NAMES.includes(effect.message.name) && code !== 'TOOL_NOT_FOUND';
      return isReserved || code === 'BUDGET_EXHAUSTED' || isModelFailure(effect) ? undefined : effect.key;
    }
    default:
      return undefined;
  }
}
