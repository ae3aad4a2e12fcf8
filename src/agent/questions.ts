import { APPROVAL, TIMED_OUT } from '../context/run-steps.js';
import type { Identity, Key } from '../durable/keys.js';
import type { StreamChunk } from '../protocol/chunks.js';
import { type Decision, questionIdOf } from '../protocol/session-wire.js';
import type { Consult } from '../tools/approvals.js';
import { labelsOf, type Scope } from './run/scope.js';

export interface Question {
  identity?: Identity;
  labels?: Record<string, string>;
  /** What a confined token must hold to say yes. */
  scopes: string[];
  /** What the person is shown. */
  chunk: StreamChunk;
  /** The host's handler, if it has set one. */
  consult: Consult | undefined;
}

/** The fields that name the question at `key`. */
export function questionIds({ run }: Scope, key: Key): { id: string; sessionId: string; requestId: string } {
  const { sessionId, requestId } = run.request;
  return { id: questionIdOf(sessionId, run.id, key.text), sessionId, requestId };
}

/** Waits for a person's decision, which counts toward no time limit. @returns nothing if there is nobody to ask. */
export async function decide(
  scope: Scope,
  key: Key,
  { identity, labels, scopes, chunk, consult }: Question,
): Promise<Decision | undefined> {
  const { steps, stream, request, services } = scope.run;
  const isAttended = request.deliveryMode === 'streaming' || stream.readers.size > 0;
  if (!isAttended && !consult && !steps.log.get(APPROVAL, key)) {
    stream.push(chunk);
    return undefined;
  }
  // What a reader does to its chunk must not change what was recorded.
  const shown = structuredClone(chunk);
  const decision = await steps.wait(APPROVAL, key, {
    identity,
    labels: {
      ...labelsOf(scope),
      ...labels,
      scopes: JSON.stringify(scopes),
      ...(consult && { askedOf: 'handler' }),
    },
    input: chunk,
    timeoutMs: services.config.runtime.approvalTimeoutMs,
    signal: scope.signal,
    attend(ended) {
      stream.pending.add(shown);
      const answer = services.approvals.ask(questionIds(scope, key), {
        announce: () => stream.push(shown),
        consult,
        ended,
      });
      return scope.clock.whileWaiting(() => answer.finally(() => stream.pending.delete(shown)));
    },
  });
  return decision ?? TIMED_OUT;
}
