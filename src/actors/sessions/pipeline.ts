import { fromPromise } from 'xstate';
import { type PhaseInput, pipelineMachine } from '../../machines/pipeline.js';
import { composeOutput } from '../../phases/compose.js';
import { execute } from '../../phases/execution.js';
import { checkGraph } from '../../phases/graph-check.js';
import { hooked } from '../../phases/hooks/around.js';
import { analyseIntent } from '../../phases/intent.js';
import { produceOutput } from '../../phases/output.js';
import { plan } from '../../phases/planning.js';
import { precheck } from '../../phases/precheck.js';
import { checkSafety } from '../../phases/safety.js';
import { openSession } from '../../phases/session.js';
import { bindVerdict, validate } from '../../phases/validation.js';
import { prepareReplan, prepareRetry, withdrawText } from '../../plans/retry.js';
import { reviewPlan } from '../../plans/review.js';
import type { PipelineRun } from '../../plans/state.js';
import { GanglionError } from '../../protocol/errors.js';
import { adoptHistory, refusalOfContext } from './given-context.js';
import type { SessionActor } from './session-actor.js';

/** The pipeline statechart, given the nine phases. */
export function providePipeline(sessionOf: (runId: string) => SessionActor) {
  const runOf = (runId: string) => sessionOf(runId).runOf(runId);
  const stopSignalOf = (runId: string) => sessionOf(runId).stopSignalOf(runId);
  const validateWithHooks = hooked('beforeValidation', validate, 'afterValidation');
  const phase = <Output>(work: (run: PipelineRun, input: PhaseInput) => Output | Promise<Output>) =>
    fromPromise<Output, PhaseInput>(async ({ input }) => {
      const run = runOf(input.runId);
      const result = work(run, input);
      return result instanceof Promise ? run.track(result) : result;
    });

  return pipelineMachine.provide({
    actors: {
      openSession: phase(openSession),
      checkSafety: phase(async (run, { runId }) => {
        const refusal = !run.recorded && refusalOfContext(run.request, run.services.config);
        if (refusal) throw GanglionError.fromInfo(refusal);
        await checkSafety(run, stopSignalOf(runId));
        adoptHistory(run);
      }),
      analyseIntent: phase(hooked('beforeIntentAnalysis', analyseIntent, 'afterIntentAnalysis')),
      precheck: phase(hooked('beforePreCheck', precheck, 'afterPreCheck')),
      plan: phase(hooked('beforePlanning', plan, 'afterPlanning')),
      checkGraph: phase(checkGraph),
      reviewPlan: phase(reviewPlan),
      execute: phase(hooked('beforeExecution', execute, 'afterExecution')),
      validate: phase(async (run) => {
        await validateWithHooks(run);
        bindVerdict(run);
        return {
          verdict: run.planning.validation?.verdict ?? 'pass',
          final: run.planning.validation?.final ?? false,
        };
      }),
      produceOutput: fromPromise(({ input: { runId, error } }) => {
        const run = runOf(runId);
        if (error) run.abort(error);
        return produceOutput(run, error, stopSignalOf(runId)).catch((failure: unknown) => {
          sessionOf(runId).distrustMemory();
          throw failure;
        });
      }),
    },
    actions: {
      enterPhase: ({ context }, { phase }) => runOf(context.runId).enterPhase(phase),
      exitPhase: ({ context }, { phase }) => runOf(context.runId).exitPhase(phase),
      prepareRetry: ({ context }) => prepareRetry(runOf(context.runId), context.retries),
      prepareReplan: ({ context }) => prepareReplan(runOf(context.runId), context.retries),
      preparePlan: ({ context }) => withdrawText(runOf(context.runId), 'replan'),
      deliverOutput: ({ context: { runId, error } }) => {
        const run = runOf(runId);
        // A run has no output only if that could not be saved.
        sessionOf(runId).deliver(runId, run.output ?? composeOutput(run, error));
      },
    },
  });
}
