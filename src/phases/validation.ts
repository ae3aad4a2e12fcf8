import { callerNotes } from '../agent/answer.js';
import { askForJson } from '../agent/model/json-call.js';
import { emptyAnswer } from '../agent/model/unfinished.js';
import { systemPromptFor } from '../agent/prompt/guidance.js';
import { scopeOf } from '../agent/run/scope.js';
import { brief, recentTurns } from '../context/briefs.js';
import { keys, VERDICT } from '../context/run-steps.js';
import { describeResults, describeRevisions } from '../plans/report.js';
import type { PipelineRun } from '../plans/state.js';
import { type ErrorCode, GanglionError, hasCode, messageForModel, messageOf } from '../protocol/errors.js';
import { textOf } from '../protocol/messages.js';
import { GENERATED_IMAGE } from '../protocol/output.js';
import { type ValidationResult, validationResultSchema } from '../protocol/plan.js';
import { checkTyped } from '../protocol/standard-schema.js';
import { settleStructuredAnswer } from './structured-answer.js';

/** Neither a retry nor another plan may get round these. */
const FINAL: ErrorCode[] = [
  'BUDGET_EXHAUSTED',
  'QUOTA_EXCEEDED',
  'TOOL_DENIED',
  'HOOK_DENIED',
  'SAFETY_VIOLATION',
  'OUTCOME_UNKNOWN',
  'PROVIDER_AUTH',
  'MISSING_API_KEY',
  'SCRIPT_MISMATCH',
];

const INSTRUCTIONS = `You judge whether an assistant's work fulfils the user's request. Reply with JSON alone:
{"verdict":"pass"|"execution_issue"|"planning_issue","reason":"<one sentence>","steps":["<ids of the steps at fault>"]}
Choose execution_issue if the steps were the right ones but went wrong, and planning_issue if other steps are needed. Pass work that is correct and complete, even if you would word it otherwise.`;

const MAX_REASONS = 5;
const PASS: ValidationResult = { verdict: 'pass', reason: '', steps: [], final: false };

/** A verdict that sent the run back stands on replay, since later rounds were built on it. It comes after the hooks. */
export function bindVerdict(run: PipelineRun): void {
  const key = keys.judge(run.round);
  const { steps } = run;
  const { validation } = run.planning;
  if (validation && (validation.verdict !== 'pass' || steps.log.get(VERDICT, key)))
    run.planning.validation = steps.choose(VERDICT, key, () => validation);
}

/** Phase 8: rules judge every run, and a model those that `validation.mode` names. The verdict is left on the run. */
export async function validate(run: PipelineRun): Promise<void> {
  const { mode } = run.services.config.validation;
  let result = byRules(run);
  if (result.verdict === 'pass' && run.request.settings.outputSchema) await settleStructuredAnswer(run);
  if (result.verdict === 'pass' && (mode === 'always' || (mode === 'planned' && run.planning.isPlanned)))
    result = await byModel(run);
  run.planning.validation = { ...result, final: result.final || mode === 'off' };
  run.emit('validation', { ...run.planning.validation });
}

function byRules(run: PipelineRun): ValidationResult {
  const failures = [...run.planning.results].flatMap(([id, result]) =>
    result.status === 'failed' && result.error.code !== 'STEP_SKIPPED' ? { id, error: result.error } : [],
  );
  const [first] = failures;
  // An answer that is not planned has had its retries inside the tool loop.
  if (first && !run.planning.isPlanned) throw GanglionError.fromInfo(first.error);
  if (first) {
    return {
      verdict: failures.every(({ error }) => error.retryable) ? 'execution_issue' : 'planning_issue',
      reason: failures
        .slice(0, MAX_REASONS)
        .map(({ id, error }) => `the step "${id}" failed: ${messageForModel(error)}`)
        .join(' '),
      steps: failures.map(({ id }) => id),
      final:
        run.services.config.runtime.failFast ||
        failures.some(({ error }) => FINAL.includes(error.code) || error.details?.refusal === 'filtered'),
    };
  }
  const hasMedia = run.media.length > 0 || run.artifacts.some(({ type }) => type === GENERATED_IMAGE);
  if (run.planning.answer?.text.trim() || (run.planning.answer && hasMedia)) return PASS;
  if (run.planning.isPlanned) return { ...PASS, verdict: 'execution_issue', reason: 'the answer was empty' };
  throw emptyAnswer('The model', run.planning.answer?.cutBy);
}

/** A judge that gives no usable verdict cannot overrule the rules, which have passed the run. */
async function byModel(run: PipelineRun): Promise<ValidationResult> {
  const scope = scopeOf(run, keys.judge(run.round));
  const query = textOf(run.request.message);
  const stepIds = run.planning.plan.steps.map(({ id }) => id);
  const prompt = async () => ({
    ...(await systemPromptFor(scope, {
      base: INSTRUCTIONS,
      query,
      ruleScopes: ['safety', 'validation'],
      suffix: callerNotes(run),
    })),
    messages: [
      brief(
        run.intent?.contextRelevance !== 'unrelated' && recentTurns(run.conversation.history),
        `Request:\n${query}`,
        describeRevisions(run),
        run.planning.earlierWork,
        describeResults(run, stepIds),
        'The last step is the answer.',
      ),
    ],
    tools: [],
  });
  let problems: string[];
  try {
    const job = { key: scope.thread, purpose: 'validation', capability: 'validation', prompt };
    const checked = await askForJson(scope, job, (value) => checkTyped(validationResultSchema, value));
    if (checked.ok) return { ...checked.value, final: false };
    problems = checked.problems;
  } catch (error) {
    if (run.signal.aborted || hasCode(error, 'SCRIPT_MISMATCH')) throw error;
    problems = [messageOf(error)];
  }
  run.emit('warning', { message: 'The result could not be judged by a model.', problems });
  return PASS;
}
