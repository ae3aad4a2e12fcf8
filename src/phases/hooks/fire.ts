import { contextOf } from '../../agent/run/policies.js';
import type { Run } from '../../agent/run/run.js';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { type HookData, type HookEvent, type HookPoint, hookActionSchema } from '../../protocol/hooks.js';
import { parseOrThrow } from '../../protocol/validation.js';
import type { Handler } from '../../registry/hooks.js';
import { copyOf, merged } from '../../util/plain-data.js';
import { withTimeout } from '../../util/waiting.js';

/** What the hooks at a point look at, and how their changes reach the run. */
export interface Subject<Data = HookData[HookPoint]> {
  data: Data;
  /**
   * Checks the data that a handler gave, and returns the step that puts it in place.
   * A throw from the check is the handler's failure; a throw from the step ends the run.
   */
  prepare(given: unknown): Step;
  approve?: Step;
}

type Step = () => void | Promise<void>;

/** Tells a point's listeners, then lets its handlers act. */
export function fire(run: Run, point: HookPoint, subject: Subject, signal: AbortSignal): Promise<void> {
  notify(run, point, subject.data);
  return consult(run, point, subject, signal);
}

export function notify(run: Run, point: HookPoint, data: HookData[HookPoint]): void {
  for (const listener of run.services.hooks.listenersAt(point)) {
    const hear = async () => listener.hear(eventOf(run, point, data));
    hear().catch((err: unknown) => run.log.warn({ err, point }, 'a hook listener failed'));
  }
}

/** Asks each handler in turn until one acts. @throws if one stops the run, or `signal` aborts. */
export async function consult(
  run: Run,
  point: HookPoint,
  subject: Subject,
  signal: AbortSignal,
): Promise<void> {
  for (const handler of run.services.hooks.handlersAt(point)) {
    let step: Step | undefined;
    try {
      const action = await withTimeout(
        (own) => handler.decide(eventOf(run, point, subject.data), contextOf(run, own)),
        {
          ms: handler.timeout,
          parent: signal,
          clock: run.services.clock,
          onTimeout: () => new Error(`It did not answer within ${handler.timeout} ms. Raise its timeout.`),
        },
      );
      step = stepFor(run, point, handler, subject, action ?? { type: 'continue' });
    } catch (cause) {
      signal.throwIfAborted();
      const message = `The hook "${handler.id}" failed at ${point}: ${messageOf(cause)}`;
      const details = { point, hook: handler.id };
      if (handler.failureBehavior === 'abort')
        throw new GanglionError('HOOK_FAILED', message, { cause, details });
      run.log.warn({ err: cause, ...details }, message);
      run.emit('warning', { message, ...details });
    }
    if (step) return step();
  }
}

function stepFor(
  run: Run,
  point: HookPoint,
  { id }: Handler,
  subject: Subject,
  given: unknown,
): Step | undefined {
  const action = parseOrThrow(hookActionSchema, given, 'HOOK_FAILED', 'action');
  switch (action.type) {
    case 'continue':
      return undefined;
    case 'approve':
      return subject.approve ?? (() => {});
    case 'modify':
      return subject.prepare(merged(subject.data, copyOf(action.patch)));
    case 'replace':
      return subject.prepare(copyOf(action.data));
    case 'enrich':
      return prepareEnrichment(run, action.data);
    case 'abort':
    case 'deny': {
      const { type, reason = 'no reason was given' } = action;
      return () => {
        throw new GanglionError('HOOK_DENIED', `The hook "${id}" stopped the run at ${point}: ${reason}`, {
          details: { point, hook: id, action: type, reason },
        });
      };
    }
  }
}

function prepareEnrichment(run: Run, data: Record<string, unknown>): Step {
  if (run.phase === 'output')
    throw new Error('No model is called after this point, so "enrich" cannot apply.');
  const json = JSON.stringify({ ...run.enrichment, ...data });
  const limit = run.services.config.safety.maxInputSizeBytes;
  if (Buffer.byteLength(json) > limit)
    throw new Error(`The run's enrichment would be above safety.maxInputSizeBytes (${limit}).`);
  return () => void Object.assign(run.enrichment, JSON.parse(json));
}

function eventOf(
  { request, isResumed, services }: Run,
  point: HookPoint,
  data: HookData[HookPoint],
): HookEvent {
  const { traceId, sessionId, requestId } = request;
  return {
    point,
    timestamp: services.clock.now(),
    traceId,
    sessionId,
    requestId,
    data: copyOf(data),
    ...(isResumed && { resumed: true }),
  };
}
