import { z } from 'zod';
import { askForJson } from '../agent/model/json-call.js';
import { systemPromptFor } from '../agent/prompt/guidance.js';
import type { Run } from '../agent/run/run.js';
import { scopeOf } from '../agent/run/scope.js';
import { gateOf } from '../agent/tool-loop.js';
import { brief, recentTurns } from '../context/briefs.js';
import { keys } from '../context/run-steps.js';
import { hasCode, messageOf } from '../protocol/errors.js';
import { textOf } from '../protocol/messages.js';
import { type IntentResult, intentResultSchema } from '../protocol/plan.js';
import { checkTyped } from '../protocol/standard-schema.js';
import { startOf } from '../protocol/text.js';

const SUMMARY_LENGTH = 200;

const SMALL_TALK =
  /^[^\p{L}\p{N}]*(hi|hello|hey|thanks|thank you|bye|goodbye|good (morning|afternoon|evening|night))( there)?[^\p{L}\p{N}]*$/iu;
const HAS_ADDRESS = /\bhttps?:\/\/\S/i;

const INSTRUCTIONS = `Classify the user's request; do not answer it. Reply with JSON alone:
{"complexity":"simple"|"complex","intent":"<one sentence>","contextRelevance":"related"|"unrelated"}
It is complex only if it needs tools, files or live data. A long piece of writing or code is still simple. It is unrelated only if the earlier conversation is of no use for it.
Examples:
"Write a sonnet about rain" is simple.
"Find the failing test in this repository and fix it" is complex.`;

const classificationSchema = intentResultSchema.extend({ intent: z.string().default('') });

/** Phase 3. By default it costs no model call: when tools are at hand, the answering call decides what to do. */
export function analyseIntent(run: Run): void | Promise<void> {
  const { mode, additionalComplexPatterns } = run.services.config.intent;
  const text = textOf(run.request.message);
  const hasTools = gateOf(scopeOf(run)).permitsAny();
  const settle = (
    complexity: IntentResult['complexity'],
    needsPlan: boolean,
    more?: Partial<IntentResult>,
  ) => {
    run.intent = {
      contextRelevance: 'related',
      ...more,
      complexity,
      needsPlan,
      intent: more?.intent || startOf(text, SUMMARY_LENGTH),
    };
  };

  if (additionalComplexPatterns.some((pattern) => pattern.test(text))) return settle('complex', hasTools);
  if (mode === 'inline') return settle(hasTools ? 'complex' : 'simple', false);
  if (text.length <= SUMMARY_LENGTH && SMALL_TALK.test(text)) return settle('simple', false);
  if (HAS_ADDRESS.test(text)) return settle('complex', hasTools);
  return classify(run, text).then((found) =>
    found
      ? settle(found.complexity, found.complexity === 'complex' && hasTools, found)
      : settle(hasTools ? 'complex' : 'simple', false),
  );
}

/** @returns nothing if the model gave no usable answer. */
async function classify(run: Run, text: string): Promise<IntentResult | undefined> {
  const scope = scopeOf(run, keys.intent);
  const examples = run.services.config.intent.fewShotExamples.map(
    ({ input, complexity, intent }) =>
      `\n${JSON.stringify(input)} is ${complexity}${intent ? ` (${intent})` : ''}.`,
  );
  const prompt = async () => ({
    ...(await systemPromptFor(scope, {
      base: INSTRUCTIONS + examples.join(''),
      query: text,
      ruleScopes: ['safety', 'intent'],
    })),
    messages: [brief(recentTurns(run.conversation.history), `Request:\n${text}`)],
    tools: [],
  });
  try {
    const job = { key: scope.thread, purpose: 'intent', capability: 'intent', prompt };
    const checked = await askForJson(scope, job, (value) => checkTyped(classificationSchema, value));
    if (checked.ok) return checked.value;
    run.emit('warning', { message: 'The request could not be classified.', problems: checked.problems });
  } catch (error) {
    if (run.signal.aborted || hasCode(error, 'BUDGET_EXHAUSTED') || hasCode(error, 'SCRIPT_MISMATCH'))
      throw error;
    run.emit('warning', { message: 'The request could not be classified.', problems: [messageOf(error)] });
  }
  return undefined;
}
