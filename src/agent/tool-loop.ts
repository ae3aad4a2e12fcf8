import { createActor, fromPromise, toPromise } from 'xstate';
import { keys } from '../context/run-steps.js';
import { type LoopStep, toolLoopMachine } from '../machines/tool-loop.js';
import type { ToolDescriptor } from '../protocol/descriptors.js';
import { GanglionError, toErrorInfo } from '../protocol/errors.js';
import type { JsonSchema } from '../protocol/json-schema.js';
import { type Message, textOf, toolCallsOf } from '../protocol/messages.js';
import type { ModelReply, Prompt } from '../protocol/model.js';
import type { Tool } from '../protocol/tool.js';
import type { ToolGate } from '../tools/gate.js';
import { ChartOwners } from '../util/chart-owners.js';
import { pointsToResult, resultReader } from './large-results.js';
import { callModel } from './model/model-call.js';
import { cutBy } from './model/unfinished.js';
import { systemPromptFor } from './prompt/guidance.js';
import { type Offer, offerFor } from './prompt/offer.js';
import { fitToWindow } from './prompt/window.js';
import { Repeats } from './repeats.js';
import type { StepResult } from './run/run.js';
import { originOf, type Scope, withinTime } from './run/scope.js';
import { gateFor } from './sub-agents.js';
import { ToolCall } from './tool-call.js';
import { visionFor } from './vision.js';

export interface LoopOptions {
  /** The start of the system prompt. */
  instructions: string;
  /** The end of the system prompt, for this run alone. */
  suffix?: string;
  /** The loop appends its replies and results to this list. */
  messages: Message[];
  /** What tools, skills and rules are matched against. */
  query: string;
  offersTools: boolean;
  /** A reserved tool that ends the loop when it is called. It is offered only beside other tools. */
  handOver?: Tool;
  responseSchema?: JsonSchema;
}

const owners = new ChartOwners<LoopEffects>();

function effect<Output>(act: (loop: LoopEffects, step: number) => Promise<Output>) {
  return fromPromise<Output, LoopStep>(async (args) => act(owners.of(args), args.input.step));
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
  const loop = new LoopEffects(scope, options.offersTools ? gateOf(scope) : gateOf(scope).closed(), options);
  const id = `${scope.agent ? `agent:${scope.agent.name}` : 'tool-loop'}:${run.request.requestId}:${scope.thread.text}`;
  const input = { loopId: id, maxSteps: runtime.toolLoop.maxSteps };
  const actor = owners.tie(loop, createActor(machine, { id, input, inspect }));
  const cancel = () => actor.send({ type: 'CANCEL', error: toErrorInfo(signal.reason) });
  signal.throwIfAborted();
  signal.addEventListener('abort', cancel, { once: true });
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
    signal.removeEventListener('abort', cancel);
  }
}

/** The effects of one tool loop. Its statechart decides what comes next. */
class LoopEffects {
  reply: ModelReply | undefined;
  readonly #repeats = new Repeats();
  #calls: ToolCall[] = [];
  #prepared: Promise<[Offer, Pick<Prompt, 'system' | 'stableSystemLength'>]> | undefined;

  constructor(
    private readonly scope: Scope,
    private readonly gate: ToolGate,
    private readonly options: LoopOptions,
  ) {}

  async askModel(step: number): Promise<{ calls: number }> {
    const { scope, gate } = this;
    const { messages, offersTools, handOver, responseSchema } = this.options;
    const key = keys.reply(scope.thread, step);
    const { maxSteps } = scope.run.services.config.runtime.toolLoop;
    if (offersTools) scope.run.stream.push({ type: 'tool-loop-step', ...originOf(scope), step, maxSteps });

    this.#prepared ??= this.#prepare();
    const [offer, system] = await this.#prepared;
    const offered = offer.tools();
    if (handOver && offered.length > 0) gate.reserve(handOver);
    // It is there before it is needed, since a tool that joined later would change the start of the prompt.
    if (offered.length + gate.reserved().length > 0 || messages.some(pointsToResult))
      gate.reserve(resultReader(scope, () => this.#calls.length));
    const tools = offer.withReserved(offered).map(({ name, description, inputSchema }) => ({
      name,
      description,
      inputSchema,
    }));
    if (scope.continuesSession) scope.run.preamble = { ...system, tools };
    this.reply = await callModel(scope, {
      key,
      purpose: 'answer',
      capability: this.#capability(offered),
      prompt: () => ({ ...system, messages, tools, responseSchema }),
      fit: fitToWindow,
    });
    messages.push(this.reply.message);
    this.#calls = toolCallsOf(this.reply.message).map(
      (call, index, all) => new ToolCall(scope, keys.call(key, index), call, all.length),
    );
    return { calls: this.#calls.length };
  }

  async gateCalls(): Promise<{ needsApproval: boolean }> {
    this.#repeats.see(this.#calls.map(({ call }) => call));
    await Promise.all(this.#calls.map((call) => call.gate(this.gate)));
    return { needsApproval: this.#calls.some((call) => call.needsApproval) };
  }

  async awaitApprovals(): Promise<void> {
    await this.scope.clock.inParallel(this.#calls, this.#calls.length, (call) => call.approve());
  }

  async runCalls(): Promise<{ handsOver: boolean }> {
    const { messages, handOver } = this.options;
    const outcomes = await this.scope.clock.inParallel(
      this.#calls,
      this.scope.run.services.config.runtime.toolLoop.parallelism,
      (call) => call.execute(this.#repeats.warning),
    );
    messages.push(...outcomes.map(({ message }) => message));
    const exhausted = outcomes.find(({ error }) => error?.code === 'BUDGET_EXHAUSTED')?.error;
    if (exhausted) throw GanglionError.fromInfo(exhausted);
    return {
      handsOver: outcomes.some(({ message, error }) => !error && message.name === handOver?.descriptor.name),
    };
  }

  async #prepare(): Promise<[Offer, Pick<Prompt, 'system' | 'stableSystemLength'>]> {
    const { scope, gate } = this;
    const { instructions, suffix, query, offersTools } = this.options;
    const { systemPromptSuffix } = scope.run.services.config.toolUse;
    const base =
      offersTools && systemPromptSuffix ? `${instructions}\n\n${systemPromptSuffix}` : instructions;
    // A closed gate is offered nothing of its own, but may still gain reserved tools.
    const offer = await offerFor(scope, gate, query);
    const system = await systemPromptFor(scope, {
      base,
      suffix,
      query,
      ruleScopes: ['safety', 'precheck', 'execution', 'output'],
      withSkills: true,
      offered: offer.lasting(),
    });
    return [offer, system];
  }

  #capability(offered: ToolDescriptor[]): string | undefined {
    const { agent, run } = this.scope;
    const { models, runtime } = run.services.config;
    if (agent?.model !== undefined && Object.hasOwn(models.capabilityMapping, agent.model))
      return agent.model;
    const vision = visionFor(run, this.options.messages);
    if (vision || agent) return vision ?? agent?.model;
    const route = runtime.toolLoop.shortTaskRoute;
    const isShort =
      offered.length > 0 &&
      offered.length <= route.maxToolNames &&
      this.options.query.length <= route.maxPromptChars;
    return route.enabled && isShort ? route.capability : undefined;
  }
}
