import { setMaxListeners } from 'node:events';
import type { Allowance } from '../../auth/quotas/allowance.js';
import type { Conversation } from '../../context/conversation.js';
import type { OpenRequest } from '../../context/open-request.js';
import { TOOL } from '../../context/run-steps.js';
import { Steps } from '../../durable/steps.js';
import type { Phase } from '../../protocol/chunks.js';
import { type ErrorInfo, GanglionError, toErrorInfo } from '../../protocol/errors.js';
import type { EngineEventType, EventPlace } from '../../protocol/events.js';
import { type Logger, withFields } from '../../protocol/logger.js';
import type { FilePart, ImagePart, Message } from '../../protocol/messages.js';
import type { AdapterCallContext, Prompt } from '../../protocol/model.js';
import {
  type Artifact,
  artifactSchema,
  type EngineOutput,
  type ToolCallRecord,
} from '../../protocol/output.js';
import type { IntentResult } from '../../protocol/plan.js';
import type { Principal } from '../../protocol/request.js';
import { encodePayload } from '../../protocol/tasks.js';
import type { ToolSource } from '../../protocol/tool.js';
import { parseOrThrow } from '../../protocol/validation.js';
import type { Route } from '../../providers/router.js';
import { copyOf } from '../../util/plain-data.js';
import type { CutBy } from '../model/unfinished.js';
import { ActiveClock } from './active-clock.js';
import { Budget } from './budget.js';
import { journalOf } from './journal.js';
import { contentOf, type RunRequest } from './request.js';
import type { Services } from './services.js';
import type { RunStream } from './stream.js';

const MAX_ARTIFACTS = 100;

export type StepResult =
  | {
      status: 'completed';
      /** What a model is shown. */
      text: string;
      /** All of it, where `text` may be only a part. */
      whole?: string;
      /** `text` is only a part, and the store does not have the whole. */
      isPartLost?: boolean;
      cutBy?: CutBy;
      /** The model asked for a plan instead of answering. */
      handedOver?: boolean;
    }
  | { status: 'failed'; error: ErrorInfo };

/** One attempt at a request: its budget, its readers, its steps, and what it has produced so far. */
export class Run {
  /** A hook may replace it. The journal keeps it as it was when accepted. */
  request: RunRequest;
  readonly clock: ActiveClock;
  readonly budget: Budget;
  readonly log: Logger;
  readonly startedAt: number;
  readonly toolCalls: ToolCallRecord[] = [];
  /** What the journal holds of this run. Unset until the request is accepted. */
  recorded: OpenRequest | undefined;
  /** An earlier attempt, perhaps in another process, began it. */
  readonly isResumed: boolean;
  /** Its input passed the safety phase's checks before its turn came. */
  isScreened = false;
  phase: Phase = 'session';
  /** Every phase entered so far. The present one has no duration yet. */
  readonly phases: { phase: Phase; startedAt: number; durationMs?: number }[] = [];
  intent: IntentResult | undefined;
  /** The messages of an answer that is not planned. */
  transcript: Message[] | undefined;
  /** What came before them in its last prompt. */
  preamble: Pick<Prompt, 'system' | 'stableSystemLength' | 'tools'> | undefined;
  /** Counts the attempts at the request, from 1. It keeps their keys apart, and comes out the same on replay. */
  round = 0;
  structured: { value: unknown } | undefined;
  /** What hooks have added for the model to see. */
  readonly enrichment: Record<string, unknown> = {};
  /** Images and files that the model made as part of its answer. */
  media: (ImagePart | FilePart)[] = [];
  readonly artifacts: Artifact[] = [];
  /** Nothing more is recorded once this is set. */
  ended = false;
  /** Set once it is durable. */
  output: EngineOutput | undefined;
  readonly #artifactKeys: (string | undefined)[] = [];
  readonly #controller = new AbortController();
  readonly #work = new Set<Promise<unknown>>();
  #steps: Steps | undefined;
  #allowance: Promise<Allowance | undefined> | undefined;
  #place: Promise<(() => Promise<void>) | undefined> | undefined;
  #phaseStartedAt = 0;
  /** Where its tools come from. A resumed run adds those of neurons that have yet to come back. */
  toolSources: readonly ToolSource[];

  /** `id` is unique across sessions, and the same again when the run is resumed. `interrupt` asks its session to stop it. */
  constructor(
    readonly id: string,
    request: RunRequest,
    public conversation: Conversation,
    readonly stream: RunStream,
    readonly services: Services,
    private readonly interrupt: (error: ErrorInfo) => void,
  ) {
    this.clock = new ActiveClock(services.clock);
    this.startedAt = services.clock.now();
    const { sessionId, requestId } = request;
    this.recorded = conversation.open?.request.requestId === requestId ? conversation.open : undefined;
    // A resumed run is the run that was accepted, whatever was sent to resume it.
    const { message = request.message, settings = request.settings } = this.recorded?.request ?? {};
    this.isResumed = this.recorded !== undefined;
    this.toolSources = services.toolSources;
    const input = this.recorded ? { ...request.input, content: contentOf(message) } : request.input;
    this.request = { ...request, input, message, settings, traceId: settings.traceId ?? request.traceId };
    this.log = withFields(services.log, { sessionId, requestId, traceId: this.request.traceId });
    this.budget = new Budget(services.config.budget, settings.budget, {
      onReport: (type, payload) => this.emit(type, payload),
      onOutOfTime: interrupt,
    });
    setMaxListeners(0, this.signal);
    this.emit('run_start', { resumed: this.isResumed, traceparent: settings.traceparent });
  }

  /** As it was when the request was accepted. */
  get inPlanMode(): boolean {
    return this.recorded?.request.planMode ?? this.asksForPlanMode;
  }

  /** As the settings now stand. */
  get asksForPlanMode(): boolean {
    return this.request.settings.planMode ?? this.services.config.runtime.planMode;
  }

  /** All that the run does durably goes through these. They exist once its request has been accepted. */
  get steps(): Steps {
    if (this.#steps) return this.#steps;
    if (!this.recorded) throw new GanglionError('INTERNAL', 'The request has not been accepted yet.');
    const journal = journalOf(this.request.sessionId, this.conversation, this.recorded, this.services);
    this.#steps = new Steps(
      {
        ...journal,
        append: (record) => void (this.ended || journal.append(record)),
        flush: (options) => this.flush(options),
      },
      {
        signal: this.signal,
        activeMs: () => this.clock.elapsedMs,
        stop: this.interrupt,
        untilSure: () => this.services.standing.untilHealthy(this.signal),
      },
    );
    return this.#steps;
  }

  /** Who it acts for, to hand to the host's code. Each is a copy, so that none can change the run's rights. */
  get principal(): Principal {
    const fields = Object.entries(this.request.settings.principal ?? {});
    return copyOf(Object.fromEntries(fields.filter(([, value]) => value !== undefined)));
  }

  /** What its principal may use. The settings are asked once for each attempt. */
  allowance(): Promise<Allowance | undefined> {
    this.#allowance ??= this.services.quotas.allowanceOf(this.request.settings.principal);
    return this.#allowance;
  }

  /**
   * Counts it among its owner's active runs. A new run is refused if there is no room, and an accepted one waits.
   * A session has one place, which passes to whichever of its runs asked last.
   */
  async takePlace(): Promise<void> {
    const place = { quota: 'activeRuns', name: this.request.sessionId } as const;
    const signal = this.isResumed ? this.signal : undefined;
    this.#place = this.allowance().then((allowance) => allowance?.takePlace(place, signal));
    await this.#place;
  }

  /** It never rejects. */
  async leavePlace(): Promise<void> {
    const place = this.#place;
    this.#place = undefined;
    await (await place?.catch(() => undefined))?.();
  }

  /** The model for a capability, under this request's override or else its session's. */
  route(capability: string): Route {
    const { modelOverride = this.conversation.modelOverride } = this.request.settings;
    return this.services.models.resolve(capability, modelOverride ?? undefined);
  }

  get callContext(): AdapterCallContext {
    const { traceId, sessionId, requestId, settings } = this.request;
    return {
      traceId,
      sessionId,
      requestId,
      userId: settings.principal?.userId,
      tenant: settings.principal?.orgId,
    };
  }

  /** @throws if the artifact is not JSON, or the run has too many. */
  addArtifact(given: Artifact, callKey?: string): void {
    if (this.artifacts.length === MAX_ARTIFACTS)
      throw new GanglionError('PAYLOAD_TOO_LARGE', `A run holds at most ${MAX_ARTIFACTS} artifacts.`);
    const artifact = parseOrThrow(
      artifactSchema,
      JSON.parse(encodePayload(given, 'The artifact')),
      'INVALID_INPUT',
      'artifact',
    );
    this.artifacts.push(artifact);
    this.#artifactKeys.push(callKey);
    this.stream.push({ type: 'artifact', artifact });
  }

  /** The artifacts that one call added, with those of the calls that it made as an agent. */
  artifactsOf(callKey: string): Artifact[] | undefined {
    if (this.artifacts.length === 0) return undefined;
    const keys = new Set([callKey, ...this.steps.log.within(TOOL, callKey).map(({ key }) => key)]);
    const own = this.artifacts.filter((_, index) => keys.has(this.#artifactKeys[index] ?? ''));
    return own.length > 0 ? own : undefined;
  }

  /** Aborts, with a `GanglionError`, when the run is cancelled or out of time. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  abort(error: ErrorInfo): void {
    this.#controller.abort(GanglionError.fromInfo(error));
  }

  emit(type: EngineEventType, payload: Record<string, unknown> = {}, place?: EventPlace): void {
    const { events } = this.services;
    if (!events.wanted) return;
    const { traceId, sessionId, requestId } = this.request;
    events.emit({
      type,
      timestamp: this.services.clock.now(),
      traceId,
      sessionId,
      requestId,
      runId: this.id,
      phase: this.phase,
      ...place,
      payload,
    });
  }

  enterPhase(phase: Phase): void {
    this.phase = phase;
    this.#phaseStartedAt = this.services.clock.monotonic();
    this.phases.push({ phase, startedAt: this.services.clock.now() });
    this.stream.push({ type: 'phase-enter', phase });
    this.emit('phase_enter');
  }

  exitPhase(phase: Phase): void {
    const durationMs = Math.round(this.services.clock.monotonic() - this.#phaseStartedAt);
    const span = this.phases.at(-1);
    if (span) span.durationMs = durationMs;
    this.stream.push({ type: 'phase-exit', phase, durationMs });
    this.emit('phase_exit', { durationMs });
  }

  /** Waits for the journal. A run that cannot record what it does must do no more, so a failure stops all of it. */
  async flush(options?: { sync?: boolean }): Promise<void> {
    try {
      await this.conversation.journal.flush(options);
    } catch (error) {
      this.interrupt(toErrorInfo(error));
      throw error;
    }
  }

  /** Whether it waits for a person, and has nothing else under way. */
  get isOnlyWaiting(): boolean {
    return this.stream.pending.size > 0 && this.clock.isStill;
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
