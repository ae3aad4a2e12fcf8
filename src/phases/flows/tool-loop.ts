import { createActor, fromPromise, toPromise } from 'xstate';
import { type LoopStep, toolLoopMachine } from '../../machines/tool-loop.js';
import { GanglionError, toErrorInfo } from '../../protocol/errors.js';
import { newId } from '../../protocol/ids.js';
import { type Message, textOf, toolCallsOf } from '../../protocol/messages.js';
import type { ModelReply } from '../../protocol/model.js';
import type { Run, StepResult } from '../run/run.js';
import { callModel } from './model-call.js';
import { ToolCall } from './tool-call.js';

export interface LoopOptions {
  /** Names this loop's records in the journal. */
  thread: string;
  system: string;
  messages: Message[];
  offersTools: boolean;
}

/** The effects of one tool loop. Its statechart decides what comes next. */
class ToolLoop {
  reply: ModelReply | undefined;
  #calls: ToolCall[] = [];

  constructor(
    private readonly run: Run,
    private readonly options: LoopOptions,
  ) {}

  async askModel(step: number): Promise<{ calls: number }> {
    const { run } = this;
    const { thread, system, messages, offersTools } = this.options;
    const key = `${thread}/${step}`;
    if (offersTools)
      run.stream.push({
        type: 'tool-loop-step',
        step,
        maxSteps: run.services.config.runtime.toolLoop.maxSteps,
      });
    this.reply = await callModel(run, key, {
      system,
      messages,
      tools: offersTools ? run.gate.permitted() : [],
    });
    messages.push(this.reply.message);
    this.#calls = toolCallsOf(this.reply.message).map(
      (call, index) => new ToolCall(run, `${key}/${index}`, call),
    );
    return { calls: this.#calls.length };
  }

  async gateCalls(): Promise<{ needsApproval: boolean }> {
    await Promise.all(this.#calls.map((call) => call.gate()));
    return { needsApproval: this.#calls.some((call) => call.needsApproval) };
  }

  /** A handler, which may be prompting at a terminal, is asked one thing at a time. */
  async awaitApprovals(): Promise<void> {
    await inParallel(this.#calls, this.run.services.approvals.handler ? 1 : this.#calls.length, (call) =>
      call.approve(),
    );
  }

  async runCalls(): Promise<void> {
    const { parallelism } = this.run.services.config.runtime.toolLoop;
    this.options.messages.push(...(await inParallel(this.#calls, parallelism, (call) => call.execute())));
    const exhausted = this.#calls.find((call) => call.overBudget)?.overBudget;
    if (exhausted) throw GanglionError.fromInfo(exhausted);
  }
}

/** Maps with at most `limit` under way. Results keep the order of `items`. */
async function inParallel<Item, Result>(
  items: Item[],
  limit: number,
  work: (item: Item) => Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = [];
  const queue = items.entries();
  const worker = async () => {
    for (const [index, item] of queue) results[index] = await work(item);
  };
  await Promise.all(Array.from({ length: Math.min(limit, items.length) }, worker));
  return results;
}

const loops = new Map<string, ToolLoop>();

function effect<Output>(act: (loop: ToolLoop, step: number) => Promise<Output>) {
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

/** Lets the model call tools until it answers, fails or the run is stopped. */
export async function runToolLoop(run: Run, options: LoopOptions): Promise<StepResult> {
  const { runtime, inspect } = run.services.config;
  const loopId = newId();
  const loop = new ToolLoop(run, options);
  const id = `tool-loop:${run.request.requestId}:${options.thread}`;
  const actor = createActor(machine, { id, input: { loopId, maxSteps: runtime.toolLoop.maxSteps }, inspect });
  const cancel = () => actor.send({ type: 'CANCEL', error: toErrorInfo(run.signal.reason) });
  run.signal.throwIfAborted();
  run.signal.addEventListener('abort', cancel, { once: true });
  loops.set(loopId, loop);
  try {
    const finished = toPromise(actor);
    actor.start();
    const { steps, error } = await finished;
    if (options.offersTools) run.stream.push({ type: 'tool-loop-final', steps, success: !error });
    if (error) return { status: 'failed', error };
    return {
      status: 'completed',
      text: loop.reply ? textOf(loop.reply.message) : '',
      cutOff: loop.reply?.finishReason === 'length',
    };
  } finally {
    loops.delete(loopId);
    run.signal.removeEventListener('abort', cancel);
  }
}
