import { setMaxListeners } from 'node:events';
import type { AgentDescriptor } from '../../protocol/descriptors.js';
import type { EngineEventType } from '../../protocol/events.js';
import { MAIN_THREAD } from '../../protocol/journal.js';
import { ActiveClock } from './active-clock.js';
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
  /** That of the innermost time limit. */
  clock: ActiveClock;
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
  return { run, thread, signal: run.signal, clock: run.clock, streams: thread === MAIN_THREAD, agentLevels };
}

/** Whether the scope's prompts carry on from the session's last, and so must keep its prefix. */
export function continuesSession({ run, streams }: Scope): boolean {
  return streams && !run.isPlanned;
}

/** Does `work` in a scope whose signal also aborts after `ms` of working time. `work` must heed it. */
export async function withinTime<T>(
  scope: Scope,
  ms: number,
  onTimeout: () => Error,
  work: (scope: Scope) => Promise<T>,
): Promise<T> {
  const { signal } = scope;
  signal.throwIfAborted();
  const controller = new AbortController();
  const follow = () => controller.abort(signal.reason);
  const clock = new ActiveClock(scope.clock);
  clock.at(ms, () => controller.abort(onTimeout()));
  clock.start(0);
  setMaxListeners(0, controller.signal);
  signal.addEventListener('abort', follow, { once: true });
  try {
    return await work({ ...scope, signal: controller.signal, clock });
  } finally {
    clock.stop();
    signal.removeEventListener('abort', follow);
  }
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
