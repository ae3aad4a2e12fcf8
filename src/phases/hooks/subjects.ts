import { z } from 'zod';
import type { Run } from '../../agent/run/run.js';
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

const input = (run: Run) => inputSubject(run, run.signal);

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
} satisfies { [Point in HookPoint]?: (run: Run) => Subject<HookData[Point]> };

function subject<Data>(data: Data, schema: z.ZodType<Data>, apply: (changed: Data) => void): Subject<Data> {
  return {
    data,
    prepare(given) {
      const changed = parseOrThrow(schema, given, 'HOOK_FAILED', 'data');
      return () => apply(changed);
    },
  };
}

function intent(run: Run) {
  return subject({ intent: intentResultSchema.parse(run.intent) }, intentData, (changed) => {
    run.intent = changed.intent;
  });
}

/** A hook speaks of the plan that it saw, so the planner's other plans must not take its place. */
function proposedPlan(run: Run) {
  return {
    ...subject({ plan: run.plan }, planData, ({ plan }) => {
      run.plan = plan;
      run.alternatives = [];
    }),
    approve() {
      run.planApproved = true;
      run.alternatives = [];
    },
  };
}

/** The graph check is behind this point, so execution checks a changed plan before it begins. */
function checkedPlan(run: Run) {
  return subject({ plan: run.plan }, planData, ({ plan }) => {
    run.plan = plan;
  });
}

function results(run: Run) {
  const outcomes: StepOutcomes = Object.fromEntries(
    [...run.results].map(([id, result]) => [
      id,
      result.status === 'completed' ? { status: result.status, text: result.text } : result,
    ]),
  );
  const schema = resultsData.refine(
    (data) => Object.keys(data.results).every((id) => run.plan.steps.some((step) => step.id === id)),
    'has a result for a step that is not in the plan',
  );
  return subject({ results: outcomes }, schema, (changed) => {
    const before = new Map(run.results);
    const answer = run.answer?.text;
    run.results.clear();
    for (const [id, result] of Object.entries(changed.results)) {
      const old = before.get(id);
      const isSame = old?.status === 'completed' && result.status === 'completed' && old.text === result.text;
      run.results.set(id, isSame ? old : result);
    }
    if (run.stream.text && run.answer?.text !== answer) run.stream.push({ type: 'reset', reason: 'revised' });
  });
}

function validation(run: Run) {
  return subject({ validation: validationResultSchema.parse(run.validation) }, validationData, (changed) => {
    run.validation = changed.validation;
  });
}
