import { setMaxListeners } from 'node:events';
import type { Conversation, OpenRequest } from '../../context/conversation.js';
import type { Phase } from '../../protocol/chunks.js';
import { type ErrorInfo, GanglionError } from '../../protocol/errors.js';
import type { EngineEventType } from '../../protocol/events.js';
import { newId } from '../../protocol/ids.js';
import type { EffectRecord } from '../../protocol/journal.js';
import { type Logger, withFields } from '../../protocol/logger.js';
import type { EngineOutput, ToolCallRecord } from '../../protocol/output.js';
import type { IntentResult, Plan } from '../../protocol/plan.js';
import { ToolGate } from '../../tools/gate.js';
import { Budget } from './budget.js';
import type { RunRequest } from './request.js';
import type { Services } from './services.js';
import type { RunStream } from './stream.js';

export type StepResult =
  { status: 'completed'; text: string; cutOff: boolean } | { status: 'failed'; error: ErrorInfo };

type Unstamped<Record> = Record extends unknown ? Omit<Record, 'requestId' | 'at'> : never;

/** One request on its way through the pipeline: what the phases share, and what each leaves for the next. */
export class Run {
  /** Unique across sessions, and the same again when the run is resumed. */
  readonly id: string;
  readonly request: RunRequest;
  readonly budget: Budget;
  readonly gate: ToolGate;
  readonly log: Logger;
  readonly startedAt = Date.now();
  readonly toolCalls: ToolCallRecord[] = [];
  readonly results = new Map<string, StepResult>();
  /** What the journal holds of this run. Unset until the request is accepted. */
  recorded: OpenRequest | undefined;
  phase: Phase = 'session';
  intent: IntentResult | undefined;
  plan: Plan = { steps: [] };
  output: EngineOutput | undefined;
  readonly #controller = new AbortController();
  readonly #work = new Set<Promise<unknown>>();
  #phaseStartedAt = 0;

  /** `interrupt` asks the run's session to stop it. */
  constructor(
    request: RunRequest,
    readonly conversation: Conversation,
    readonly stream: RunStream,
    readonly services: Services,
    interrupt: (error: ErrorInfo) => void,
  ) {
    const { sessionId, requestId } = request;
    this.recorded = conversation.open?.request.requestId === requestId ? conversation.open : undefined;
    // A resumed run is the run that was accepted, whatever was sent to resume it.
    const {
      runId = newId(),
      message = request.message,
      settings = request.settings,
    } = this.recorded?.request ?? {};
    this.id = runId;
    this.request = { ...request, message, settings, traceId: settings.traceId ?? request.traceId };
    this.log = withFields(services.log, { sessionId, requestId, traceId: this.request.traceId });
    this.gate = new ToolGate(services.toolSources, services.config, settings);
    this.budget = new Budget(services.config.budget, settings.budget, {
      onReport: (type, payload) => this.emit(type, payload),
      onOutOfTime: interrupt,
    });
    setMaxListeners(0, this.signal);
  }

  /** Aborts, with a `GanglionError`, when the run is cancelled or out of time. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  abort(error: ErrorInfo): void {
    this.#controller.abort(GanglionError.fromInfo(error));
  }

  emit(type: EngineEventType, payload: Record<string, unknown> = {}): void {
    const { events } = this.services;
    if (!events.wanted) return;
    const { traceId, sessionId, requestId } = this.request;
    events.emit({ type, timestamp: Date.now(), traceId, sessionId, requestId, phase: this.phase, payload });
  }

  enterPhase(phase: Phase): void {
    this.phase = phase;
    this.#phaseStartedAt = performance.now();
    this.stream.push({ type: 'phase-enter', phase });
    this.emit('phase_enter');
  }

  exitPhase(phase: Phase): void {
    const durationMs = Math.round(performance.now() - this.#phaseStartedAt);
    this.stream.push({ type: 'phase-exit', phase, durationMs });
    this.emit('phase_exit', { durationMs });
  }

  /** Journals something that the run did. Nothing is recorded once it has its output. */
  record(effect: Unstamped<EffectRecord>): void {
    if (!this.output)
      this.conversation.record({ ...effect, requestId: this.request.requestId, at: Date.now() });
  }

  /** Marks work that must have wound down before the output is made. It has to end promptly on {@link signal}. */
  track<T>(work: Promise<T>): Promise<T> {
    const forget = () => this.#work.delete(work);
    this.#work.add(work);
    work.then(forget, forget);
    return work;
  }

  async settled(): Promise<void> {
    while (this.#work.size > 0) await Promise.allSettled(this.#work);
  }
}
