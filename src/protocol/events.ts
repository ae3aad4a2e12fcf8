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

/** Receives every event. An emitter that throws is logged and never affects a run. */
export interface Emitter {
  emit(event: EngineEvent): void | Promise<void>;
  /** For an emitter that traces: the W3C context of an open tool call's span, so that the tool can continue it. */
  traceparentOf?(runId: string, span: string): string | undefined;
  /** Called by `engine.dispose()`. */
  dispose?(): void | Promise<void>;
}
