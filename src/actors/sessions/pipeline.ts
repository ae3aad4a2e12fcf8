import { fromPromise } from 'xstate';
import { type PhaseInput, pipelineMachine } from '../../machines/pipeline.js';
import { execute } from '../../phases/execution.js';
import { checkGraph } from '../../phases/graph-check.js';
import { analyseIntent } from '../../phases/intent.js';
import { outputOf, produceOutput } from '../../phases/output.js';
import { plan } from '../../phases/planning.js';
import { precheck } from '../../phases/precheck.js';
import type { Run } from '../../phases/run/run.js';
import { checkSafety } from '../../phases/safety.js';
import { openSession } from '../../phases/session.js';
import { validate } from '../../phases/validation.js';
import type { SessionActor } from './session-actor.js';

/** The pipeline statechart, given the nine phases. */
export function providePipeline(sessionOf: (runId: string) => SessionActor) {
  const runOf = (runId: string) => sessionOf(runId).runOf(runId);
  const phase = (work: (run: Run) => void | Promise<void>) =>
    fromPromise<void, PhaseInput>(async ({ input }) => {
      const run = runOf(input.runId);
      const pending = work(run);
      if (pending) await run.track(pending);
    });

  return pipelineMachine.provide({
    actors: {
      openSession: phase(openSession),
      checkSafety: phase(checkSafety),
      analyseIntent: phase(analyseIntent),
      precheck: phase(precheck),
      plan: phase(plan),
      checkGraph: phase(checkGraph),
      execute: phase(execute),
      validate: phase(validate),
      produceOutput: fromPromise(({ input: { runId, error } }) => {
        const run = runOf(runId);
        if (error) run.abort(error);
        return produceOutput(run, error).catch((failure: unknown) => {
          sessionOf(runId).distrustMemory();
          throw failure;
        });
      }),
    },
    actions: {
      enterPhase: ({ context }, { phase }) => runOf(context.runId).enterPhase(phase),
      exitPhase: ({ context }, { phase }) => runOf(context.runId).exitPhase(phase),
      deliverOutput: ({ context: { runId, error } }) => {
        const run = runOf(runId);
        // The errors differ when the output could not be saved.
        sessionOf(runId).deliver(
          runId,
          run.output && run.output.error === error ? run.output : outputOf(run, error),
        );
      },
    },
  });
}
