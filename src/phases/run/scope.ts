import type { AgentDescriptor } from '../../protocol/descriptors.js';
import type { EngineEventType } from '../../protocol/events.js';
import { MAIN_THREAD } from '../../protocol/journal.js';
import type { Run } from './run.js';

/** An agent's thread is this, then the key of the call that started it. */
export const AGENT_THREAD = 'agent:';

/** One line of work within a run: the main conversation, a plan's step, or a sub-agent. */
export interface Scope {
  run: Run;
  /** Starts the journal key of each of its effects. It is the same again when the run is resumed. */
  thread: string;
  /** Aborts with the run, and also when this line of work alone is stopped. */
  signal: AbortSignal;
  /** Whether its text is the answer, and so goes to the run's readers. */
  streams: boolean;
  /** Levels of agents that may still be called from here. */
  agentLevels: number;
  /** The span that its events are nested in. Default: the phase's. */
  span?: string;
  stepId?: string;
  agent?: AgentDescriptor;
}

/** A scope directly under the run. Only the main thread streams. */
export function scopeOf(run: Run, thread = MAIN_THREAD): Scope {
  const agentLevels = run.services.config.safety.maxRecursionDepth;
  return { run, thread, signal: run.signal, streams: thread === MAIN_THREAD, agentLevels };
}

/** Emits an event of this scope. An event that starts or ends a span names it with `span`. */
export function emitIn(
  { run, span: parentSpan, stepId, agent }: Scope,
  type: EngineEventType,
  payload: Record<string, unknown>,
  span?: string,
): void {
  run.emit(type, payload, { span, parentSpan, stepId, agent: agent?.name });
}

/** The fields that tell a reader where in the run a chunk comes from. */
export function originOf({ stepId, agent }: Scope): { stepId?: string; agent?: string } {
  return { ...(stepId !== undefined && { stepId }), ...(agent && { agent: agent.name }) };
}
