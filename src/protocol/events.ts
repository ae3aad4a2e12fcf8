import type { Phase } from './chunks.js';

export type EngineEventType =
  | 'phase_enter'
  | 'phase_exit'
  | 'llm_call_start'
  | 'llm_call_end'
  | 'tool_call_start'
  | 'tool_call_end'
  | 'retry'
  | 'budget_warning'
  | 'budget_exhausted'
  | 'error';

/** Something that happened during a run, for logs and traces. */
export interface EngineEvent {
  type: EngineEventType;
  /** Milliseconds since the epoch. */
  timestamp: number;
  traceId: string;
  sessionId: string;
  requestId: string;
  phase: Phase;
  payload: Record<string, unknown>;
}

/** Receives every event. An emitter that throws is logged and never affects a run. */
export interface Emitter {
  emit(event: EngineEvent): void | Promise<void>;
  /** Called by `engine.dispose()`. */
  dispose?(): void | Promise<void>;
}
