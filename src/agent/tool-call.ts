import { APPROVAL, DENIAL, keys, MODEL, TOOL, type ToolOutcome } from '../context/run-steps.js';
import { digestOf, type Key } from '../durable/keys.js';
import { OUTCOME_UNKNOWN } from '../durable/steps.js';
import {
  type ErrorCode,
  type ErrorInfo,
  errorInfo,
  hasCode,
  messageForModel,
  toErrorInfo,
} from '../protocol/errors.js';
import { type ToolCallPart, textOf, toolError, wellFormed } from '../protocol/messages.js';
import { type Decision, ownerIdsOf } from '../protocol/session-wire.js';
import { startOf } from '../protocol/text.js';
import { type ApprovalRequest, invalidArguments, type Tool } from '../protocol/tool.js';
import { type Judge, scopesOf, type ToolGate, type Verdict } from '../tools/gate.js';
import type { Ruling } from '../tools/policy.js';
import { presentResult, wholeResult } from './large-results.js';
import { decide, questionIds } from './questions.js';
import { emitIn, labelsOf, originOf, type Scope } from './run/scope.js';
import { hasTask } from './run/tasks.js';
import { agentsOver } from './sub-agents.js';
import { invokeTool } from './tool-invocation.js';

const PREVIEW_LENGTH = 200;
const MAX_ERROR_LENGTH = 8_000;
const NOBODY: Decision = {
  approved: false,
  reason: 'nothing can answer the request; set engine.onApproval() or read runStream()',
};
const OVERRULED: Decision = { approved: false, reason: 'a policy denies the call' };
/** The gate's refusals that say that the program has changed, rather than that a rule forbids the call. */
const CANNOT_BE_DONE: ErrorCode[] = ['TOOL_NOT_FOUND', 'TOOL_INVALID_INPUT'];

type Input = Record<string, unknown>;

/**
 * One tool call of a run, in three stages: gate, approve, execute. Once a person has been shown it, or it has started,
 * it is bound to that tool and that input, whatever the program has become since.
 */
export class ToolCall {
  #verdict: Verdict = { refusal: errorInfo('TOOL_FORBIDDEN', 'The call has not passed the gate.') };
  /** How many questions about it are recorded, and what the last of them shows. */
  #questions = 0;
  #shown: ApprovalRequest | undefined;
  /** What this same side effect gave in another attempt at the request. */
  #earlier: { key: string; outcome: ToolOutcome } | undefined;

  /** The gate that it last came to, and how many of the run's questions had been answered by then. */
  #gated: { gate: ToolGate; answers: number } | undefined;
  /** How many of its questions have had their answers reported. */
  #reported = 0;

  /** `calls` is the number of calls in its reply, which share the room for results. */
  constructor(
    private readonly scope: Scope,
    private readonly key: Key,
    readonly call: ToolCallPart,
    private readonly calls = 1,
  ) {}

  /** A recorded question binds the run, whether or not the tool still asks. */
  get needsApproval(): boolean {
    return this.#questions > 0 || ('tool' in this.#verdict && this.#verdict.needsApproval);
  }

  async gate(gate: ToolGate): Promise<void> {
    const { key, call } = this;
    const { budget, steps, services } = this.scope.run;
    this.#gated = { gate, answers: this.#answersInRun };
    const { start, result } = steps.lookUp(TOOL, key, { name: call.name }) ?? {};
    // Without its final input, a start can only be compared with the call as it was asked for.
    if (start?.input.fingerprint && !start.input.input && start.input.fingerprint !== fingerprintOf(call))
      throw steps.diverge(key.text, `${call.name} was started with other input`);
    // A result that was taken over from another attempt is stored whole under that attempt's key.
    if (result?.value?.clipped && !start) this.#findEarlier(call.input);
    if (result) return;

    this.#recallQuestions();
    const bound = start?.input.input ?? this.#shown?.input;
    const isReserved = gate.isReserved(call.name);
    const refusal = (isReserved ? undefined : budget.admitToolCall(key.text)) ?? steps.log.value(DENIAL, key);
    const judge = isReserved || services.toolPolicies.isEmpty ? undefined : this.#judge;
    const verdict = refusal
      ? { refusal }
      : await (bound ? checkRecorded(gate, { ...call, input: bound }, judge) : gate.check(call, judge));
    this.#verdict = verdict;
    if (steps.log.get(DENIAL, key)) this.#dropQuestions();
    if ('refusal' in verdict) return;

    const { tool } = verdict;
    if (!tool.isAgent && this.#beganAsAgent)
      throw steps.diverge(key.text, `the agent ${call.name} has been replaced by a tool of that name`);
    if (!start && this.#questions === 0 && hasSideEffect(tool)) this.#findEarlier(verdict.input, tool);
    if (!start && !this.#earlier && hasSideEffect(tool)) await this.#ruleOutDisguise(gate, tool);
    const needsApproval = !this.#earlier && (verdict.needsApproval || this.#wasDenied(tool, verdict.input));
    // A schema may have gained defaults, but what has started goes on as it began. It is asked about only if it would begin again.
    const isUnderWay = start && (start.once || start.input.runsIn === 'task');
    if (isUnderWay) this.#questions = 0;
    const asks = needsApproval && !isUnderWay;
    const input = start && this.#questions === 0 && !asks ? (bound ?? verdict.input) : verdict.input;
    // Nobody is asked about an input that the started step could not take.
    if (start) steps.lookUp(TOOL, key, { name: call.name, digest: digestOf(input) });
    this.#verdict = { tool, input, needsApproval: asks };
  }

  async approve(): Promise<void> {
    if (!this.needsApproval) return;
    if (this.#questions > 0 && !(await this.#ask(this.#questions - 1, this.#shown))) return;
    const verdict = this.#verdict;
    if ('refusal' in verdict) return;
    const isAsShown = this.#shown !== undefined && digestOf(this.#shown.input) === digestOf(verdict.input);
    if (isAsShown || (await this.#ask(this.#questions, await this.#requestFor(verdict.tool, verdict.input))))
      this.#verdict = { ...verdict, needsApproval: false };
  }

  /** Gives the message for the model, which is an error result if the call was refused or failed. `remark` ends it. */
  execute(remark?: string): Promise<ToolOutcome> {
    return this.scope.run.track(this.#execute(remark));
  }

  /** The result's text with nothing left out, unless the store does not have that. */
  async wholeText({ message, clipped }: ToolOutcome): Promise<string | undefined> {
    return clipped ? wholeResult(this.scope, this.#earlier?.key ?? this.key.text) : textOf(message);
  }

  get #answersInRun(): number {
    return this.scope.run.steps.log.all(APPROVAL).filter(({ result }) => result).length;
  }

  /** Policies judge what would begin now. A denial is recorded at once, so that no later program lifts it. */
  readonly #judge: Judge = async (tool, input): Promise<Ruling> => {
    const { scope, key, call } = this;
    const { run, stepId } = scope;
    const { start } = run.steps.log.get(TOOL, key) ?? {};
    if (!start && this.#questions === 0 && hasSideEffect(tool)) this.#findEarlier(input, tool);
    if (this.#earlier || start?.once || (tool.isAgent && this.#beganAsAgent)) return 'allow';
    if (start?.input.runsIn === 'task' && tool.rejoinable && (await hasTask(run, key.text))) return 'allow';

    const { sessionId, requestId, settings } = run.request;
    const agents = agentsOver(scope).map(({ name }) => name);
    const ruling = await run.services.toolPolicies.judge(
      {
        tool: call.name,
        input,
        principal: run.principal,
        ...(agents.length > 0 && { agent: agents.at(-1), agents }),
        descriptor: tool.descriptor,
        scopes: settings.scopes,
        sessionId,
        requestId,
        stepId,
      },
      scope.signal,
    );
    if (typeof ruling === 'object') run.steps.set(DENIAL, key, ruling.refusal);
    return ruling;
  };

  /** Nobody is kept deciding on a call that a policy has denied since they were asked. */
  #dropQuestions(): void {
    const { steps } = this.scope.run;
    for (; this.#questions > 0; this.#questions--) {
      const key = keys.question(this.key, this.#questions - 1);
      const { identity, result } = steps.log.get(APPROVAL, key) ?? {};
      if (!result) steps.set(APPROVAL, key, OVERRULED, { identity });
    }
  }

  /** A wait for a person may have taken days, so what the policies said before it no longer counts. */
  async #judgeAgain(): Promise<void> {
    if (this.scope.run.services.toolPolicies.isEmpty) return;
    while ('tool' in this.#verdict && this.#gated && this.#gated.answers !== this.#answersInRun) {
      await this.gate(this.#gated.gate);
      await this.approve();
    }
  }

  get #beganAsAgent(): boolean {
    const { log } = this.scope.run.steps;
    return (
      log.get(TOOL, this.key)?.start?.input.runsIn === 'agent' || log.within(MODEL, this.key.text).length > 0
    );
  }

  #recallQuestions(): void {
    for (; ; this.#questions++) {
      const asked = this.scope.run.steps.lookUp(APPROVAL, keys.question(this.key, this.#questions), {
        name: this.call.name,
      });
      if (!asked) return;
      this.#shown = asked.start?.input.type === 'approval-request' ? asked.start.input.request : undefined;
    }
  }

  /** @returns whether the answer is yes. A no becomes the verdict. `request` is absent where there was nobody to show it to. */
  async #ask(number: number, request: ApprovalRequest | undefined): Promise<boolean> {
    const { scope, call } = this;
    const { steps, services, principal } = scope.run;
    const key = keys.question(this.key, number);
    const identity = { name: call.name, digest: request && digestOf(request.input) };
    const labels = { call: this.key.text };
    const { approved, reason, by } =
      (request &&
        (await decide(scope, key, {
          identity,
          labels,
          scopes: 'tool' in this.#verdict ? scopesOf(this.#verdict.tool.descriptor) : [],
          chunk: { type: 'approval-request', request: { ...request, principal: ownerIdsOf(principal) } },
          consult: services.approvals.aboutCall({ ...request, principal }),
        }))) ??
      steps.log.value(APPROVAL, key) ??
      steps.set(APPROVAL, key, NOBODY, { identity, labels });
    if (number >= this.#reported)
      emitIn(scope, 'approval', { callId: call.id, tool: call.name, approved, ...(by && { by }) });
    this.#reported = number + 1;
    const denial = `${call.name} was not run, because approval was denied${reason ? `: ${reason}` : ''}.`;
    if (!approved) this.#verdict = { refusal: errorInfo('TOOL_DENIED', denial) };
    return approved;
  }

  async #requestFor(tool: Tool, input: Input): Promise<ApprovalRequest> {
    const { scope, call } = this;
    const { sessionId } = scope.run.request;
    // A call that cannot be previewed is still asked about, and then fails by itself.
    const preview = await (async () => tool.preview?.(structuredClone(input), { sessionId }))().catch(
      () => undefined,
    );
    return {
      ...questionIds(scope, keys.question(this.key, this.#questions)),
      ...originOf(scope),
      principal: scope.run.principal,
      callId: call.id,
      tool: call.name,
      input,
      ...(preview !== undefined && { preview }),
      sideEffect: tool.descriptor.sideEffect,
    };
  }

  async #execute(remark: string | undefined): Promise<ToolOutcome> {
    const { scope } = this;
    const { run } = scope;
    const { log } = run.steps;
    const key = this.key.text;
    const { id: callId, name: tool, input } = this.call;
    const about = { ...originOf(scope), callId, tool };
    await this.#judgeAgain();
    scope.signal.throwIfAborted();
    run.stream.push({
      type: 'tool-call-start',
      ...about,
      argumentsPreview: startOf(JSON.stringify(input), PREVIEW_LENGTH),
    });
    emitIn(scope, 'tool_call_start', { callId, tool, input }, key);

    const startedAt = run.services.clock.monotonic();
    const recorded = log.get(TOOL, key)?.result;
    for (const artifact of recorded?.value?.artifacts ?? []) run.addArtifact(artifact, key);
    // An agent that had finished is not replayed, but its calls belong in the output.
    for (const { identity, result } of recorded ? log.within(TOOL, key) : [])
      if (result)
        run.toolCalls.push({
          name: identity.name ?? '',
          ...reportOf(result.value?.error ?? result.error, result.durationMs),
        });
    const outcome = await this.#step(remark).catch((thrown: unknown) => {
      if (hasCode(thrown, 'REPLAY_DIVERGED')) throw thrown;
      return this.#failure(toErrorInfo(thrown));
    });

    const { error } = outcome;
    const report = reportOf(
      error,
      log.get(TOOL, key)?.result?.durationMs ?? Math.round(run.services.clock.monotonic() - startedAt),
    );
    run.toolCalls.push({ name: tool, ...report });
    run.stream.push({
      type: 'tool-call-end',
      ...about,
      ...report,
      ...(error && { errorMessage: error.message }),
    });
    emitIn(scope, 'tool_call_end', { callId, tool, ...report }, key);
    return outcome;
  }

  #step(remark: string | undefined): Promise<ToolOutcome> {
    const { scope, key, call } = this;
    const { run } = scope;
    const verdict = this.#verdict;
    const { tool, input } = 'tool' in verdict && !verdict.needsApproval && !this.#earlier ? verdict : {};
    const runsIn = tool?.isAgent ? 'agent' : tool?.rejoinable ? 'task' : 'process';
    const startedIn = run.steps.log.get(TOOL, key)?.start?.input.runsIn ?? runsIn;
    return run.steps.step(TOOL, key, {
      identity: { name: call.name, digest: input && digestOf(input) },
      labels: labelsOf(scope),
      input: tool && {
        callId: call.id,
        input,
        runsIn,
        round: run.round,
        fingerprint: hasSideEffect(tool) ? fingerprintOf(call) : undefined,
      },
      once: tool && !tool.descriptor.idempotent,
      // An agent replays its own steps. An ended task leaves the store in time, and to rejoin it then would run it again.
      canRejoin: async () =>
        startedIn === runsIn && (runsIn === 'agent' || (runsIn === 'task' && (await hasTask(run, key.text)))),
      run: async () => {
        const { message, ...outcome } =
          tool && input ? await this.#invoke(tool, input) : this.#withoutInvoking();
        const content = [...message.content, ...(remark ? [{ type: 'text', text: remark } as const] : [])];
        return { ...outcome, message: { ...message, content }, artifacts: run.artifactsOf(key.text) };
      },
    });
  }

  async #invoke(tool: Tool, input: Input): Promise<ToolOutcome> {
    const { scope, call } = this;
    const place = { key: this.key.text, calls: this.calls };
    let result: Awaited<ReturnType<typeof invokeTool>>;
    try {
      // The tool gets a copy, since the input is also in its records.
      result = await invokeTool(scope, place.key, call.id, tool, structuredClone(input));
    } catch (thrown) {
      // An interrupted call stays without a result, which the history words for the model.
      if (scope.run.signal.aborted) throw thrown;
      scope.run.log.debug({ err: thrown, tool: call.name }, 'tool failed');
      const error = toErrorInfo(thrown, 'TOOL_FAILED');
      const failure = this.#failure({ ...error, retryable: error.retryable && tool.descriptor.idempotent });
      const { content } = await presentResult(scope, place, textOf(failure.message));
      return { ...failure, message: { ...failure.message, content } };
    }
    const { content, clipped } = await presentResult(scope, place, result.text, result.media);
    return {
      message: { role: 'tool', callId: call.id, name: call.name, content },
      clipped: clipped || undefined,
    };
  }

  #withoutInvoking(): ToolOutcome {
    const { key, call } = this;
    const { steps, isResumed } = this.scope.run;
    if (this.#earlier) return this.#earlier.outcome;
    const { refusal } =
      'refusal' in this.#verdict
        ? this.#verdict
        : { refusal: errorInfo('TOOL_DENIED', `${call.name} was not run: it has no approval.`) };
    // A plan had all its tools when it was adopted. A new plan in its place might do again what this one has done.
    const isPlanned =
      isResumed && this.scope.stepId !== undefined && !key.within && refusal.code === 'TOOL_NOT_FOUND';
    const { fingerprint } = steps.log.get(TOOL, key)?.start?.input ?? {};
    // Of a call that only reads, and that nobody was asked about, the model can simply be told.
    const isBound = this.#shown !== undefined || fingerprint !== undefined || this.#beganAsAgent;
    if (isPlanned || (isBound && CANNOT_BE_DONE.includes(refusal.code))) {
      const why =
        refusal.code === 'TOOL_NOT_FOUND' ? 'is gone' : 'no longer takes the input that was recorded';
      throw steps.diverge(key.text, `the tool ${call.name} ${why}`);
    }
    return this.#failure(refusal);
  }

  /** A model that was told no may call again. That needs a yes, even if the tool has since stopped asking. */
  #wasDenied({ descriptor }: Tool, input: Input): boolean {
    return this.scope.run.steps.log
      .all(APPROVAL)
      .filter(
        ({ identity, result }) => identity.name === descriptor.name && result && !result.value?.approved,
      )
      .some(({ identity }) => !descriptor.requiresApproval || identity.digest === digestOf(input));
  }

  /** The side effects that other attempts at the request began. `once` if either that call or this one must not be repeated. */
  #otherAttempts(tool?: Tool) {
    const { steps, round } = this.scope.run;
    if (round <= 1) return [];
    return steps.log.all(TOOL).flatMap(({ key, identity, start, result }) => {
      if (!start?.input.fingerprint || start.input.round === round) return [];
      const once = start.once || tool?.descriptor.idempotent === false;
      return { key, ...identity, ...start.input, once, outcome: result?.value };
    });
  }

  /**
   * An earlier call whose tool is gone, or takes other input now, cannot be asked for in the same words.
   * So one that agrees with it as far as they can be compared may be the same action, and ends the run.
   */
  async #ruleOutDisguise(gate: ToolGate, tool: Tool): Promise<void> {
    const { call } = this;
    for (const { name = '', input, fingerprint, once } of this.#otherAttempts(tool)) {
      const isAlike =
        fingerprint === fingerprintOf({ ...call, name }) ||
        (input !== undefined && (agreeOnShared(input, call.input) ?? name === call.name));
      if (!once || !isAlike) continue;
      const verdict = await checkRecorded(gate, { ...call, name, input: input ?? call.input });
      const code = 'refusal' in verdict ? verdict.refusal.code : undefined;
      if (code !== (name === call.name ? 'TOOL_INVALID_INPUT' : 'TOOL_NOT_FOUND')) continue;
      const form = name === call.name ? 'a new form of the call to' : 'a new name for';
      throw this.scope.run.steps.diverge(
        this.key.text,
        `${call.name} may be ${form} ${name}, which has been run with this input`,
      );
    }
  }

  /** A retry or a new plan never repeats a side effect that finished, or that may have. */
  #findEarlier(input: Input, tool?: Tool): void {
    const { call } = this;
    for (const { key, name, digest, fingerprint, once, outcome } of this.#otherAttempts(tool)) {
      if (fingerprint !== fingerprintOf(call) && !(name === call.name && digest === digestOf(input)))
        continue;
      if (!once && (!outcome || outcome.error)) continue;
      this.#earlier = {
        key,
        outcome: outcome
          ? { ...outcome, message: { ...outcome.message, callId: call.id } }
          : this.#failure(errorInfo('OUTCOME_UNKNOWN', OUTCOME_UNKNOWN)),
      };
      return;
    }
  }

  #failure(info: ErrorInfo): ToolOutcome {
    const error = { ...info, message: wellFormed(startOf(info.message, MAX_ERROR_LENGTH)) };
    return { message: toolError(this.call, `Error: ${messageForModel(error)}`), error };
  }
}

/** The gate leaves a typed schema's check to the tool unless a person or a policy is asked, but a recorded input must be known to fit. */
async function checkRecorded(gate: ToolGate, call: ToolCallPart, judge?: Judge): Promise<Verdict> {
  const verdict = await gate.check(call, judge);
  if ('refusal' in verdict || verdict.needsApproval || judge) return verdict;
  const checked = await verdict.tool
    .prepareInput?.(structuredClone(verdict.input), true)
    .catch(() => undefined);
  if (!checked || checked.ok) return { ...verdict, input: checked?.value ?? verdict.input };
  return { refusal: errorInfo('TOOL_INVALID_INPUT', invalidArguments(call.name, checked.problems)) };
}

/** The same for calls that ask for the same, whatever defaults are then generated for them. */
function fingerprintOf({ name, input }: ToolCallPart): string {
  return digestOf([name, input]);
}

/** Whether the fields that both have are the same. @returns nothing if there are none. */
function agreeOnShared(a: Input, b: Input): boolean | undefined {
  const shared = Object.keys(a).filter((field) => Object.hasOwn(b, field));
  return shared.length > 0
    ? shared.every((field) => digestOf([a[field]]) === digestOf([b[field]]))
    : undefined;
}

function reportOf(error: ErrorInfo | undefined, durationMs: number) {
  return { success: !error, durationMs, ...(error && { errorCode: error.code }) };
}

function hasSideEffect({ descriptor }: Tool): boolean {
  return descriptor.sideEffect !== 'readonly' || !descriptor.idempotent;
}
