import { type AnyActorRef, fromPromise } from 'xstate';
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
import type { ChartOwners } from '../../util/chart-owners.js';
import { adoptHistory, refusalOfContext } from './given-context.js';
import type { SessionActor } from './session-actor.js';

const MAY_GO_ON = 'The request may still be carried out. Send the same requestId again to learn its outcome.';

/** The pipeline statechart, given the nine phases. */
export function providePipeline(sessions: ChartOwners<SessionActor>) {
  const runOf = (args: { self: AnyActorRef; context: { runId: string } }) =>
    sessions.of(args).runOf(args.context.runId);
  const validateWithHooks = hooked('beforeValidation', validate, 'afterValidation');
  const phase = <Output>(work: (run: PipelineRun, session: SessionActor) => Output | Promise<Output>) =>
    fromPromise<Output, PhaseInput>(async (args) => {
      const session = sessions.of(args);
      const run = session.runOf(args.input.runId);
      const result = work(run, session);
      return result instanceof Promise ? run.track(result) : result;
    });

  return pipelineMachine.provide({
    actors: {
      openSession: phase(openSession),
      checkSafety: phase(async (run, session) => {
        const refusal = !run.recorded && refusalOfContext(run.request, run.services.config);
        if (refusal) throw GanglionError.fromInfo(refusal);
        await checkSafety(run, session.stopSignalOf(run.id));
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
      produceOutput: fromPromise((args) => {
        const { runId, error } = args.input;
        const session = sessions.of(args);
        const run = session.runOf(runId);
        if (error) run.abort(error);
        return produceOutput(run, error, session.stopSignalOf(runId)).catch((failure: unknown) => {
          session.distrustMemory();
          throw failure;
        });
      }),
    },
    actions: {
      enterPhase: (args, { phase }) => runOf(args).enterPhase(phase),
      exitPhase: (args, { phase }) => runOf(args).exitPhase(phase),
      prepareRetry: (args) => prepareRetry(runOf(args), args.context.retries),
      prepareReplan: (args) => prepareReplan(runOf(args), args.context.retries),
      preparePlan: (args) => withdrawText(runOf(args), 'replan'),
      deliverOutput: (args) => {
        const run = runOf(args);
        // A run has no output only if that could not be saved.
        const { error } = args.context;
        const output =
          run.output ?? composeOutput(run, error && { ...error, message: `${error.message} ${MAY_GO_ON}` });
        sessions.of(args).deliver(run.id, output, run.output !== undefined);
      },
    },
  });
}
