import { z } from 'zod';
import type { PipelineRun } from '../../plans/state.js';
import { errorInfoSchema } from '../../protocol/errors.js';
import type { HookData, HookPoint, StepOutcomes } from '../../protocol/hooks.js';
import { intentResultSchema, planSchema, validationResultSchema } from '../../protocol/plan.js';
import { parseOrThrow, section } from '../../protocol/validation.js';
import { inputSubject } from '../safety.js';
import type { Subject } from './fire.js';

const intentData = section({ intent: section(intentResultSchema.shape) });
const planData = section({ plan: section(planSchema.shape) });
const validationData = section({ validation: section(validationResultSchema.shape) });
const resultsData = section({
  results: z.record(
    z.string(),
    z.discriminatedUnion('status', [
      z.object({ status: z.literal('completed'), text: z.string() }),
      z.object({ status: z.literal('failed'), error: errorInfoSchema }),
    ]),
  ),
});

const input = (run: PipelineRun) => inputSubject(run, run.signal);

/** What hooks are given at each point between the safety and output phases, which fire their own. */
export const SUBJECTS = {
  beforeIntentAnalysis: input,
  afterIntentAnalysis: intent,
  beforePreCheck: input,
  afterPreCheck: input,
  beforePlanning: intent,
  afterPlanning: proposedPlan,
  beforeExecution: checkedPlan,
  afterExecution: results,
  beforeValidation: results,
  afterValidation: validation,
} satisfies { [Point in HookPoint]?: (run: PipelineRun) => Subject<HookData[Point]> };

function subject<Data>(data: Data, schema: z.ZodType<Data>, apply: (changed: Data) => void): Subject<Data> {
  return {
    data,
    prepare(given) {
      const changed = parseOrThrow(schema, given, 'HOOK_FAILED', 'data');
      return () => apply(changed);
    },
  };
}

function intent(run: PipelineRun) {
  return subject({ intent: intentResultSchema.parse(run.intent) }, intentData, (changed) => {
    run.intent = changed.intent;
  });
}

/** A hook speaks of the plan that it saw, so the planner's other plans must not take its place. */
function proposedPlan(run: PipelineRun) {
  return {
    ...subject({ plan: run.planning.plan }, planData, ({ plan }) => {
      run.planning.plan = plan;
      run.planning.alternatives = [];
    }),
    approve() {
      run.planning.isPreApproved = true;
      run.planning.alternatives = [];
    },
  };
}

/** The graph check is behind this point, so execution checks a changed plan before it begins. */
function checkedPlan(run: PipelineRun) {
  return subject({ plan: run.planning.plan }, planData, ({ plan }) => {
    run.planning.plan = plan;
  });
}

function results(run: PipelineRun) {
  const outcomes: StepOutcomes = Object.fromEntries(
    [...run.planning.results].map(([id, result]) => [
      id,
      result.status === 'completed' ? { status: result.status, text: result.text } : result,
    ]),
  );
  const schema = resultsData.refine(
    (data) => Object.keys(data.results).every((id) => run.planning.plan.steps.some((step) => step.id === id)),
    'has a result for a step that is not in the plan',
  );
  return subject({ results: outcomes }, schema, (changed) => {
    const before = new Map(run.planning.results);
    const answer = run.planning.answer?.text;
    run.planning.results.clear();
    for (const [id, result] of Object.entries(changed.results)) {
      const old = before.get(id);
      const isSame = old?.status === 'completed' && result.status === 'completed' && old.text === result.text;
      run.planning.results.set(id, isSame ? old : result);
    }
    if (run.stream.text && run.planning.answer?.text !== answer)
      run.stream.push({ type: 'reset', reason: 'revised' });
  });
}

function validation(run: PipelineRun) {
  return subject(
    { validation: validationResultSchema.parse(run.planning.validation) },
    validationData,
    (changed) => {
      run.planning.validation = changed.validation;
    },
  );
}
