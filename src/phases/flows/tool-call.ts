import { createHash } from 'node:crypto';
import { OUTCOME_UNKNOWN } from '../../context/conversation.js';
import { type ErrorInfo, errorInfo, toErrorInfo } from '../../protocol/errors.js';
import {
  type ToolCallPart,
  type ToolMessage,
  textOf,
  toolError,
  wellFormed,
} from '../../protocol/messages.js';
import { startOf } from '../../protocol/text.js';
import type { Tool } from '../../protocol/tool.js';
import { isRecord } from '../../protocol/validation.js';
import type { ToolGate, Verdict } from '../../tools/gate.js';
import { emitIn, originOf, type Scope } from '../run/scope.js';
import { hasTask } from '../run/tasks.js';
import { resultsWithin } from './agents.js';
import { presentResult, wholeResult } from './large-results.js';
import { decide } from './questions.js';
import { invokeTool } from './tool-invocation.js';

const PREVIEW_LENGTH = 200;
const MAX_ERROR_LENGTH = 8_000;

export interface CallOutcome {
  message: ToolMessage;
  error?: ErrorInfo;
  /** The message holds only part of the result. */
  clipped?: boolean;
}

/** The same for calls with the same tool and arguments, in whatever order their keys come. */
export function fingerprintOf({ name, input }: Pick<ToolCallPart, 'name' | 'input'>): string {
  const sorted = (_: string, value: unknown) =>
    isRecord(value) && !Array.isArray(value)
      ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
      : value;
  return createHash('sha256')
    .update(JSON.stringify([name, input], sorted))
    .digest('base64url')
    .slice(0, 22);
}

/** One tool call of a run, in three stages: gate, approve, execute. Each reuses what the journal has under `key`. */
export class ToolCall {
  #verdict: Verdict = { refusal: errorInfo('TOOL_FORBIDDEN', 'The call has not passed the gate.') };
  /** What this same side effect gave in another attempt at the request. */
  #earlier: CallOutcome | undefined;
  #earlierKey: string | undefined;
  /** Its start is in the journal, but the run was stopped before the tool was invoked. */
  #neverBegan = false;

  constructor(
    private readonly scope: Scope,
    private readonly key: string,
    readonly call: ToolCallPart,
  ) {}

  get needsApproval(): boolean {
    return 'tool' in this.#verdict && this.#verdict.needsApproval && !this.#earlier;
  }

  async gate(gate: ToolGate): Promise<void> {
    const { budget, recorded } = this.scope.run;
    const finished = recorded?.find('tool-result', this.key);
    // A result that was taken over from another attempt is stored whole under that attempt's key.
    if (finished?.clipped) this.#findEarlier();
    if (finished) return;
    const exhausted = gate.isReserved(this.call.name) ? undefined : budget.admitToolCall(this.key);
    this.#verdict = exhausted ? { refusal: exhausted } : await gate.check(this.call);
    if ('tool' in this.#verdict && hasSideEffect(this.#verdict.tool)) this.#earlier = this.#findEarlier();
  }

  async approve(): Promise<void> {
    const verdict = this.#verdict;
    if (!('tool' in verdict) || !this.needsApproval) return;
    const { scope, call } = this;
    // A call that cannot be previewed is still asked about, and then fails by itself.
    const preview = await (async () => verdict.tool.preview?.(verdict.input, scope.run.request))().catch(
      () => undefined,
    );
    const decision = await decide(scope, this.key, (ids) => {
      const { sideEffect } = verdict.tool.descriptor;
      const request = {
        ...ids,
        ...originOf(scope),
        callId: call.id,
        tool: call.name,
        input: structuredClone(verdict.input),
        ...(preview !== undefined && { preview }),
        sideEffect,
      };
      return {
        chunk: { type: 'approval-request', request },
        hasHandler: scope.run.services.approvals.handler !== undefined,
        ask: (announce) => scope.run.services.approvals.askAboutCall(request, scope.signal, announce),
      };
    });
    emitIn(scope, 'approval', { callId: call.id, tool: call.name, approved: decision.approved });
    const why = decision.reason ? `: ${decision.reason}` : '';
    this.#verdict = decision.approved
      ? { ...verdict, needsApproval: false }
      : { refusal: errorInfo('TOOL_DENIED', `${call.name} was not run, because approval was denied${why}.`) };
  }

  /** Gives the message for the model, which is an error result if the call was refused or failed. `remark` ends it. */
  execute(remark?: string): Promise<CallOutcome> {
    return this.scope.run.track(this.#execute(remark));
  }

  /** The result's text, with nothing left out. */
  async wholeText({ message, clipped }: CallOutcome): Promise<string> {
    return (
      (clipped ? await wholeResult(this.scope, this.#earlierKey ?? this.key) : undefined) ?? textOf(message)
    );
  }

  async #execute(remark: string | undefined): Promise<CallOutcome> {
    const { scope, key } = this;
    const { run } = scope;
    const { id: callId, name: tool, input } = this.call;
    const about = { ...originOf(scope), callId, tool };
    scope.signal.throwIfAborted();
    run.stream.push({
      type: 'tool-call-start',
      ...about,
      argumentsPreview: startOf(JSON.stringify(input), PREVIEW_LENGTH),
    });
    emitIn(scope, 'tool_call_start', { callId, tool, input }, key);

    const startedAt = performance.now();
    const recorded = run.recorded?.find('tool-result', key);
    for (const artifact of recorded?.artifacts ?? []) run.addArtifact(artifact, key);
    // An agent that had finished is not replayed, but its calls belong in the output.
    for (const inner of recorded ? resultsWithin(run, key) : [])
      run.toolCalls.push({ name: inner.message.name, ...reportOf(inner) });
    const { message: given, error, clipped } = recorded ?? this.#earlier ?? (await this.#attempt());
    const message: ToolMessage =
      remark && !recorded ? { ...given, content: [...given.content, { type: 'text', text: remark }] } : given;
    const durationMs = recorded?.durationMs ?? Math.round(performance.now() - startedAt);
    // An interrupted call stays without a result, which the history words for the model.
    const interrupted = error !== undefined && run.signal.aborted && !this.#neverBegan;
    if (!recorded && !interrupted)
      run.record({
        type: 'tool-result',
        key,
        message,
        error,
        clipped,
        artifacts: run.artifactsOf(key),
        durationMs,
        activeMs: run.clock.elapsedMs,
      });

    const report = reportOf({ error, durationMs });
    run.toolCalls.push({ name: tool, ...report });
    run.stream.push({
      type: 'tool-call-end',
      ...about,
      ...report,
      ...(error && { errorMessage: error.message }),
    });
    emitIn(scope, 'tool_call_end', { callId, tool, ...report }, key);
    return { message, error, clipped };
  }

  async #attempt(): Promise<CallOutcome> {
    const { scope, key, call } = this;
    const { run } = scope;
    const verdict = this.#verdict;
    const started = run.recorded?.find('tool-start', key);
    if (started && !started.idempotent && !(await this.#canRejoin())) return this.#unknown();
    if ('refusal' in verdict) return this.#failure(verdict.refusal);
    if (verdict.needsApproval)
      return this.#failure(errorInfo('TOOL_DENIED', `${call.name} was not run: it has no approval.`));

    const { tool, input } = verdict;
    const { idempotent } = tool.descriptor;
    // Even a task that only reads is noted, so that whoever ends the run can cancel it.
    if (!started && (hasSideEffect(tool) || (tool.rejoinable && !tool.isAgent))) {
      run.record({
        type: 'tool-start',
        key,
        tool: call.name,
        idempotent,
        round: run.round,
        fingerprint: hasSideEffect(tool) ? fingerprintOf(call) : undefined,
      });
    }
    // Nothing is done for a reply that a crash, or another owner of the session, could still take back.
    await run.flush({ sync: !idempotent });
    // Only this process can know that. A start that an earlier one recorded may have been acted on.
    this.#neverBegan = run.signal.aborted && !started && !idempotent && !tool.isAgent;
    if (this.#neverBegan) {
      const error = errorInfo('TOOL_FAILED', `${call.name} was not run: it was interrupted before it began.`);
      return this.#failure({ ...error, details: { neverBeganIn: run.id } });
    }
    let result: Awaited<ReturnType<typeof invokeTool>>;
    try {
      const invoked = invokeTool(scope, key, call.id, tool, input);
      result = await (tool.isAgent ? invoked : scope.clock.whileWorking(invoked));
    } catch (thrown) {
      if (!scope.signal.aborted) run.log.debug({ err: thrown, tool: call.name }, 'tool failed');
      const error = toErrorInfo(thrown, 'TOOL_FAILED');
      const failure = this.#failure({ ...error, retryable: error.retryable && idempotent });
      const { content } = await presentResult(scope, key, textOf(failure.message));
      return { ...failure, message: { ...failure.message, content } };
    }
    const { content, clipped } = await presentResult(scope, key, result.text, result.media);
    return {
      message: { role: 'tool', callId: call.id, name: call.name, content },
      clipped: clipped || undefined,
    };
  }

  async #canRejoin(): Promise<boolean> {
    if (!('tool' in this.#verdict)) return false;
    const { rejoinable = false, isAgent = false } = this.#verdict.tool;
    return rejoinable && (isAgent || (await hasTask(this.scope.run, this.key)));
  }

  /** A retry or a new plan never repeats a side effect that finished, or that may have. */
  #findEarlier(): CallOutcome | undefined {
    const { id, recorded, round } = this.scope.run;
    for (const start of recorded?.startsOf(fingerprintOf(this.call)) ?? []) {
      if (start.round === round || recorded?.find('tool-start', this.key)) continue;
      const result = recorded?.find('tool-result', start.key);
      if (start.idempotent && (!result || result.error)) continue;
      if (!result) return this.#unknown();
      // The id keeps an error that a tool passed on from another run from counting.
      if (result.error?.details?.neverBeganIn === id) continue;
      this.#earlierKey = start.key;
      return {
        message: { ...result.message, callId: this.call.id },
        error: result.error,
        clipped: result.clipped,
      };
    }
    return undefined;
  }

  #unknown(): CallOutcome {
    return this.#failure(errorInfo('OUTCOME_UNKNOWN', OUTCOME_UNKNOWN));
  }

  #failure(error: ErrorInfo): CallOutcome {
    const message = wellFormed(startOf(error.message, MAX_ERROR_LENGTH));
    return { message: toolError(this.call, `Error: ${message}`), error: { ...error, message } };
  }
}

function reportOf({ error, durationMs }: { error?: ErrorInfo; durationMs: number }) {
  return { success: !error, durationMs, ...(error && { errorCode: error.code }) };
}

function hasSideEffect({ descriptor }: Tool): boolean {
  return descriptor.sideEffect !== 'readonly' || !descriptor.idempotent;
}
