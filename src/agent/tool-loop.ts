import { createActor, fromPromise, toPromise } from 'xstate';
import { type LoopStep, toolLoopMachine } from '../machines/tool-loop.js';
import { GanglionError, toErrorInfo } from '../protocol/errors.js';
import { newId } from '../protocol/ids.js';
import { textOf } from '../protocol/messages.js';
import { LoopEffects, type LoopOptions } from './loop-effects.js';
import { cutBy } from './model/unfinished.js';
import type { StepResult } from './run/run.js';
import { originOf, type Scope, withinTime } from './run/scope.js';
import { gateFor } from './sub-agents.js';

const loops = new Map<string, LoopEffects>();

function effect<Output>(act: (loop: LoopEffects, step: number) => Promise<Output>) {
  return fromPromise<Output, LoopStep>(async ({ input }) => {
    const loop = loops.get(input.loopId);
    if (!loop) throw new GanglionError('INTERNAL', 'The tool loop has ended.');
    return act(loop, input.step);
  });
}

const machine = toolLoopMachine.provide({
  actors: {
    askModel: effect((loop, step) => loop.askModel(step)),
    gateCalls: effect((loop) => loop.gateCalls()),
    awaitApprovals: effect((loop) => loop.awaitApprovals()),
    runCalls: effect((loop) => loop.runCalls()),
  },
});

/** The gate that a tool loop in this scope would have. */
export function gateOf(scope: Scope) {
  return gateFor(scope, runToolLoop);
}

/** Lets the model call tools until it answers, hands over, fails or is stopped. */
export function runToolLoop(scope: Scope, options: LoopOptions): Promise<StepResult> {
  const ms = scope.run.services.config.runtime.maxToolLoopActiveMs;
  if (ms === undefined || !options.offersTools) return runActor(scope, options);
  const timedOut = () =>
    new GanglionError(
      'STEP_TIMEOUT',
      `The tool loop worked for ${ms} ms. Raise runtime.maxToolLoopActiveMs.`,
    );
  return withinTime(scope, ms, timedOut, (limited) => runActor(limited, options));
}

async function runActor(scope: Scope, options: LoopOptions): Promise<StepResult> {
  const { run, signal } = scope;
  const { runtime, inspect } = run.services.config;
  const loopId = newId();
  const loop = new LoopEffects(scope, options.offersTools ? gateOf(scope) : gateOf(scope).closed(), options);
  const id = `${scope.agent ? `agent:${scope.agent.name}` : 'tool-loop'}:${run.request.requestId}:${scope.thread.text}`;
  const actor = createActor(machine, { id, input: { loopId, maxSteps: runtime.toolLoop.maxSteps }, inspect });
  const cancel = () => actor.send({ type: 'CANCEL', error: toErrorInfo(signal.reason) });
  signal.throwIfAborted();
  signal.addEventListener('abort', cancel, { once: true });
  loops.set(loopId, loop);
  try {
    const finished = toPromise(actor);
    actor.start();
    const { steps, error } = await finished;
    if (options.offersTools)
      run.stream.push({ type: 'tool-loop-final', ...originOf(scope), steps, success: !error });
    if (error) return { status: 'failed', error };
    return {
      status: 'completed',
      text: loop.reply ? textOf(loop.reply.message) : '',
      cutBy: loop.reply && cutBy(loop.reply),
      handedOver: actor.getSnapshot().matches('handedOver'),
    };
  } finally {
    loops.delete(loopId);
    signal.removeEventListener('abort', cancel);
  }
}
