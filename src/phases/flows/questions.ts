import { isDeepStrictEqual } from 'node:util';
import type { StreamChunk } from '../../protocol/chunks.js';
import type { Plan } from '../../protocol/plan.js';
import { type Decision, questionIdOf } from '../../protocol/session-wire.js';
import type { Run } from '../run/run.js';
import type { Scope } from '../run/scope.js';

interface Question<Answer> {
  chunk: StreamChunk;
  hasHandler: boolean;
  ask(announce: () => boolean): Promise<Answer>;
}

/**
 * Asks a person, which counts toward no time limit, unless the journal has the decision under `key`.
 * A question that someone could answer is journalled first, so that it outlives this process.
 */
export async function decide<Answer extends Decision | undefined>(
  { run, clock }: Scope,
  key: string,
  pose: (ids: { id: string; sessionId: string; requestId: string }) => Question<Answer>,
): Promise<Decision | Answer> {
  const decided = () => run.recorded?.find('approval', key);
  const earlier = decided();
  if (earlier) return earlier;
  const { stream } = run;
  const { sessionId, requestId, deliveryMode } = run.request;
  const { chunk, hasHandler, ask } = pose({ id: questionIdOf(sessionId, run.id, key), sessionId, requestId });
  const wasAsked = run.recorded?.find('question', key) !== undefined;
  const isAttended = wasAsked || deliveryMode === 'streaming' || stream.readers.size > 0;
  if (!wasAsked && (isAttended || hasHandler))
    run.record({ type: 'question', key, chunk, activeMs: run.clock.elapsedMs, ...planToRecord(run) });
  await run.flush();
  const meanwhile = decided();
  if (meanwhile) return meanwhile;
  try {
    const decision = await clock.whileWaiting(() =>
      ask(() => {
        stream.pending.add(chunk);
        stream.push(chunk);
        return isAttended;
      }),
    );
    if (decision && !decided()) run.record({ type: 'approval', key, ...decision });
    return decided() ?? decision;
  } finally {
    stream.pending.delete(chunk);
  }
}

/** A run that waits may leave memory, and then only the journal can show its plan. */
function planToRecord({ phase, isPlanned, plan, recorded }: Run): { plan?: Plan } {
  if (!isPlanned || phase !== 'execution') return {};
  const last = recorded?.effects
    .flatMap((record) => (record.type === 'question' && record.plan) || [])
    .at(-1);
  return isDeepStrictEqual(last, plan) ? {} : { plan };
}
