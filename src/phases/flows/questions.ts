import type { StreamChunk } from '../../protocol/chunks.js';
import { encodeId } from '../../protocol/ids.js';
import type { Decision } from '../../tools/approvals.js';
import type { Run } from '../run/run.js';

interface Question<Answer> {
  chunk: StreamChunk;
  ask(announce: () => boolean): Promise<Answer>;
}

/** Asks a person, with the run's clock stopped, unless the journal has the decision under `key`. */
export async function decide<Answer extends Decision | undefined>(
  run: Run,
  key: string,
  pose: (ids: { id: string; sessionId: string; requestId: string }) => Question<Answer>,
): Promise<Decision | Answer> {
  const recorded = run.recorded?.find('approval', key);
  if (recorded) return recorded;
  const { stream, clock, conversation } = run;
  const { sessionId, requestId } = run.request;
  const { chunk, ask } = pose({ id: [sessionId, run.id, key].map(encodeId).join('.'), sessionId, requestId });
  await conversation.journal.flush();
  try {
    const decision = await clock.whilePaused(() =>
      ask(() => {
        stream.pending.add(chunk);
        stream.push(chunk);
        return stream.readers.size > 0;
      }),
    );
    if (decision) run.record({ type: 'approval', key, ...decision });
    return decision;
  } finally {
    stream.pending.delete(chunk);
  }
}
