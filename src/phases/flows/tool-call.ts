import { OUTCOME_UNKNOWN } from '../../context/conversation.js';
import type { StreamChunk } from '../../protocol/chunks.js';
import {
  type ErrorInfo,
  errorInfo,
  GanglionError,
  hasCode,
  messageOf,
  toErrorInfo,
} from '../../protocol/errors.js';
import { encodeId } from '../../protocol/ids.js';
import { validatorFor } from '../../protocol/json-schema.js';
import { type ToolCallPart, type ToolMessage, toolError } from '../../protocol/messages.js';
import type { Tool } from '../../protocol/tool.js';
import { withTimeout } from '../../protocol/waiting.js';
import type { Verdict } from '../../tools/gate.js';
import type { Run } from '../run/run.js';

const PREVIEW_LENGTH = 200;
/** A longer result keeps its head and its tail. */
const MAX_RESULT_LENGTH = 40_000;
const LONE_SURROGATE = /\p{Cs}/gu;

interface Outcome {
  message: ToolMessage;
  error?: ErrorInfo;
  durationMs: number;
}

/** One tool call of a run, in three stages: gate, approve, execute. Each reuses what the journal has under `key`. */
export class ToolCall {
  #verdict: Verdict = { refusal: errorInfo('TOOL_FORBIDDEN', 'The call has not passed the gate.') };

  constructor(
    private readonly run: Run,
    private readonly key: string,
    private readonly call: ToolCallPart,
  ) {}

  get needsApproval(): boolean {
    return 'tool' in this.#verdict && this.#verdict.needsApproval;
  }

  /** Set when the budget refused the call, which must end the run. */
  get overBudget(): ErrorInfo | undefined {
    return 'refusal' in this.#verdict && this.#verdict.refusal.code === 'BUDGET_EXHAUSTED'
      ? this.#verdict.refusal
      : undefined;
  }

  async gate(): Promise<void> {
    const { gate, budget, recorded } = this.run;
    const finished = recorded?.find('tool-result', this.key);
    if (finished?.error?.code === 'BUDGET_EXHAUSTED') this.#verdict = { refusal: finished.error };
    else if (finished) budget.spendToolCall();
    else {
      const exhausted = budget.checkTokens() ?? budget.spendToolCall();
      this.#verdict = exhausted ? { refusal: exhausted } : await gate.check(this.call);
    }
  }

  async approve(): Promise<void> {
    const verdict = this.#verdict;
    if (!('tool' in verdict) || !verdict.needsApproval) return;
    const { run, key } = this;
    let decision: { approved: boolean; reason?: string } | undefined = run.recorded?.find('approval', key);
    if (!decision) {
      decision = await run.budget.whilePaused(() => this.#ask(verdict.tool, verdict.input));
      run.record({ type: 'approval', key, ...decision });
    }
    const why = decision.reason ? `: ${decision.reason}` : '';
    this.#verdict = decision.approved
      ? { ...verdict, needsApproval: false }
      : {
          refusal: errorInfo(
            'TOOL_DENIED',
            `${this.call.name} was not run, because approval was denied${why}.`,
          ),
        };
  }

  /** Gives the message for the model, which is an error result if the call was refused or failed. */
  execute(): Promise<ToolMessage> {
    return this.run.track(this.#execute());
  }

  async #execute(): Promise<ToolMessage> {
    const { run, key } = this;
    const { id: callId, name: tool, input } = this.call;
    run.signal.throwIfAborted();
    run.stream.push({
      type: 'tool-call-start',
      callId,
      tool,
      argumentsPreview: JSON.stringify(input).slice(0, PREVIEW_LENGTH),
    });
    run.emit('tool_call_start', { callId, tool, input });

    const recorded = run.recorded?.find('tool-result', key);
    const { message, error, durationMs } = recorded ?? (await this.#attempt());
    // An interrupted call stays without a result, which the history words for the model.
    const interrupted = error !== undefined && run.signal.aborted;
    if (!recorded && !interrupted)
      run.record({ type: 'tool-result', key, message, error, durationMs, activeMs: run.budget.activeMs });

    const report = { success: !error, durationMs, ...(error && { errorCode: error.code }) };
    run.toolCalls.push({ name: tool, ...report });
    run.stream.push({
      type: 'tool-call-end',
      callId,
      tool,
      ...report,
      ...(error && { errorMessage: error.message }),
    });
    run.emit('tool_call_end', { callId, tool, ...report });
    return message;
  }

  async #attempt(): Promise<Outcome> {
    const { run, key, call } = this;
    const verdict = this.#verdict;
    const startedAt = performance.now();
    const elapsed = () => Math.round(performance.now() - startedAt);
    const failure = (error: ErrorInfo): Outcome => ({
      message: toolError(call, `Error: ${clip(error.message)}`),
      error,
      durationMs: elapsed(),
    });

    const startedBefore = run.recorded?.find('tool-start', key) !== undefined;
    if (startedBefore && !('tool' in verdict && verdict.tool.rejoinable))
      return failure(errorInfo('OUTCOME_UNKNOWN', OUTCOME_UNKNOWN));
    if ('refusal' in verdict) return failure(verdict.refusal);
    if (verdict.needsApproval)
      return failure(errorInfo('TOOL_DENIED', `${call.name} was not run: it has no approval.`));

    const { idempotent } = verdict.tool.descriptor;
    if (!idempotent && !startedBefore) run.record({ type: 'tool-start', key, tool: call.name });
    // Nothing is done for a reply that a crash, or another owner of the session, could still take back.
    await run.conversation.journal.flush({ sync: !idempotent });
    try {
      const text = await this.#invoke(verdict.tool, verdict.input);
      return {
        message: { role: 'tool', callId: call.id, name: call.name, content: [{ type: 'text', text }] },
        durationMs: elapsed(),
      };
    } catch (thrown) {
      if (!run.signal.aborted && !hasCode(thrown, 'TOOL_INVALID_INPUT'))
        run.log.debug({ err: thrown, tool: call.name }, 'tool failed');
      return failure(toErrorInfo(thrown, 'TOOL_FAILED'));
    }
  }

  async #invoke({ descriptor, execute }: Tool, input: Record<string, unknown>): Promise<string> {
    const { run, key, call } = this;
    const { name, timeout, idempotent, outputSchema } = descriptor;
    const { sessionId, requestId, traceId, settings } = run.request;
    const doubt = idempotent ? '' : ' It may still have taken effect.';
    const result = await withTimeout(
      (signal) =>
        execute(input, {
          signal,
          abortSignal: signal,
          idempotencyKey: `${run.id}/${key}`,
          callId: call.id,
          sessionId,
          requestId,
          traceId,
          principal: settings.principal ?? {},
          log: run.log,
          progress: (update) =>
            run.stream.push({
              ...update,
              type: 'progress',
              phase: run.phase,
              message: update.message ?? '',
              callId: call.id,
              tool: name,
            }),
        }),
      {
        ms: timeout,
        parent: run.signal,
        onTimeout: () =>
          new GanglionError('TOOL_TIMEOUT', `${name} did not finish within ${timeout} ms.${doubt}`),
      },
    );
    const problems = outputSchema ? (await validatorFor(outputSchema))(result) : [];
    if (problems.length > 0)
      throw new GanglionError(
        'TOOL_INVALID_OUTPUT',
        `${name} ran, but its result breaks its schema: ${problems.join('; ')}.`,
      );
    try {
      return clip(typeof result === 'string' ? result : (JSON.stringify(result) ?? '')) || '(no output)';
    } catch (error) {
      throw new GanglionError(
        'TOOL_INVALID_OUTPUT',
        `${name} ran, but its result is not JSON: ${messageOf(error)}`,
      );
    }
  }

  async #ask({ descriptor }: Tool, input: Record<string, unknown>) {
    const { run, call } = this;
    const { sessionId, requestId } = run.request;
    const id = [sessionId, run.id, this.key].map(encodeId).join('.');
    const request = {
      id,
      sessionId,
      requestId,
      callId: call.id,
      tool: call.name,
      input: structuredClone(input),
      sideEffect: descriptor.sideEffect,
    };
    const chunk: StreamChunk = { type: 'approval-request', request };
    await run.conversation.journal.flush();
    try {
      return await run.services.approvals.ask(request, run.signal, () => {
        run.stream.pending.add(chunk);
        run.stream.push(chunk);
        return run.stream.readers.size > 0;
      });
    } finally {
      run.stream.pending.delete(chunk);
    }
  }
}

/** Providers refuse half a character, and one in the history would fail every later turn of the session. */
function clip(text: string): string {
  return headAndTail(text).replace(LONE_SURROGATE, '\uFFFD');
}

function headAndTail(text: string): string {
  if (text.length <= MAX_RESULT_LENGTH) return text;
  const half = MAX_RESULT_LENGTH / 2;
  return `${text.slice(0, half)}\n[${text.length - MAX_RESULT_LENGTH} characters left out]\n${text.slice(-half)}`;
}
