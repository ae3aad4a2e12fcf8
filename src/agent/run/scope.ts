import { setMaxListeners } from 'node:events';
import { keys } from '../../context/run-steps.js';
import type { Key } from '../../durable/keys.js';
import type { AgentDescriptor } from '../../protocol/descriptors.js';
import type { EngineEventType } from '../../protocol/events.js';
import { LinkedController } from '../../util/waiting.js';
import { ActiveClock } from './active-clock.js';
import type { Run } from './run.js';

/** One line of work within a run: the main conversation, a plan's step, or a sub-agent. */
export interface Scope {
  run: Run;
  /** Starts the key of each of its steps. */
  thread: Key;
  /** Aborts with the run, and also when this line of work alone is stopped. */
  signal: AbortSignal;
  /** That of the innermost time limit. */
  clock: ActiveClock;
  /** Whether its text is the answer, and so goes to the run's readers. */
  streams: boolean;
  /** Its prompts carry on from the session's last, and so must keep that one's prefix. */
  continuesSession?: boolean;
  /** The agents that were called on the way to it, the outermost first. */
  called: readonly AgentDescriptor[];
  /** The span that its events are nested in. Default: the phase's. */
  span?: string;
  stepId?: string;
  agent?: AgentDescriptor;
}

/** A scope directly under the run. Only the main thread streams. */
export function scopeOf(run: Run, thread = keys.main): Scope {
  return { run, thread, signal: run.signal, clock: run.clock, streams: thread === keys.main, called: [] };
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
  const controller = new LinkedController(signal);
  const clock = new ActiveClock(scope.run.services.clock, scope.clock);
  clock.at(ms, () => controller.abort(onTimeout()));
  clock.start(0);
  setMaxListeners(0, controller.signal);
  try {
    return await work({ ...scope, signal: controller.signal, clock });
  } finally {
    clock.stop();
    controller.unlink();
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

/** Where in the run a step of this scope is, for its record. */
export function labelsOf({ run, stepId }: Scope): Record<string, string> {
  return { phase: run.phase, ...(stepId !== undefined && { stepId, round: String(run.round) }) };
}

/** The fields that tell a reader where in the run a chunk comes from. */
export function originOf({ stepId, agent }: Scope): { stepId?: string; agent?: string } {
  return { ...(stepId !== undefined && { stepId }), ...(agent && { agent: agent.name }) };
}
