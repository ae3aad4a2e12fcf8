import type { AuditRecord } from './audit.js';
import type { Phase } from './chunks.js';

export type EngineEventType =
  | 'phase_enter'
  | 'phase_exit'
  | 'llm_call_start'
  | 'llm_call_end'
  | 'tool_call_start'
  | 'tool_call_end'
  | 'run_start'
  | 'run_end'
  | 'step_start'
  | 'step_end'
  | 'audit'
  | 'plan'
  | 'validation'
  | 'approval'
  | 'compression'
  | 'warning'
  | 'provider_fallback'
  | 'retry'
  | 'budget_warning'
  | 'budget_exhausted'
  | 'error';

/** Where in a run an event happened. */
export interface EventPlace {
  /** Pairs an event that starts a step, model call or tool call with the one that ends it. */
  span?: string;
  /** The span that encloses it. Without one, that is its phase. */
  parentSpan?: string;
  stepId?: string;
  agent?: string;
}

/** Something that happened during a run, for logs and traces. */
export interface EngineEvent extends EventPlace {
  type: EngineEventType;
  /** Milliseconds since the epoch. */
  timestamp: number;
  traceId: string;
  sessionId: string;
  requestId: string;
  /** Unique to the run, unlike `requestId`, which the caller chooses. */
  runId: string;
  phase: Phase;
  payload: Record<string, unknown>;
}

/** An audit record as emitters get it. */
export interface AuditPayload extends AuditRecord {
  /** The answer's text is left out. */
  response?: undefined;
  /** Who sells the model, whatever the provider is called in the settings. */
  vendor?: string;
  /** How the provider named its response, and the model that answered. */
  response_id?: string;
  response_model?: string;
  /** What a plugin's auditor has added. */
  [field: string]: unknown;
}

/** The event of one attempt at a model call. */
export interface AuditEvent extends EngineEvent {
  type: 'audit';
  payload: AuditPayload;
}

/** An event whose `type` tells whether it holds an audit record. `engine.useEmitter` gives these. */
export type EmittedEvent = AuditEvent | (EngineEvent & { type: Exclude<EngineEventType, 'audit'> });

/** Gives an event that is held as an {@link EngineEvent} the type of its audit record. */
export function isAuditEvent(event: EngineEvent): event is AuditEvent {
  return event.type === 'audit';
}

/** Receives every event. An emitter that throws is logged and never affects a run. */
export interface Emitter<Event extends EngineEvent = EngineEvent> {
  emit(event: Event): void | Promise<void>;
  /** For an emitter that traces: the W3C context of an open tool call's span, so that the tool can continue it. */
  traceparentOf?(runId: string, span: string): string | undefined;
  /** Called by `engine.dispose()`. */
  dispose?(): void | Promise<void>;
}
