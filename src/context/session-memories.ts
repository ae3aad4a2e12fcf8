import { hasCode } from '../protocol/errors.js';
import type { Logger } from '../protocol/logger.js';
import type { Journals } from '../store/journals.js';
import { requestsIn } from './open-request.js';
import { memoryIdOf } from './recall.js';
import { MEMORIES } from './run-steps.js';
import { turnsBackward } from './stored-turns.js';

/** The ids of the memories that a session gave to its user. Those from before a damaged record cannot be found. */
export async function memoryIdsOf(journals: Journals, sessionId: string, log: Logger): Promise<string[]> {
  const digests = new Set<string>();
  try {
    for await (const { records } of turnsBackward(journals, sessionId)) {
      const steps = requestsIn(records).flatMap(({ open }) => open.log.all(MEMORIES));
      for (const digest of steps.flatMap(({ result }) => result?.value ?? [])) digests.add(digest);
    }
  } catch (err) {
    if (!hasCode(err, 'STORE_CORRUPT')) throw err;
    log.warn({ err, sessionId }, 'some memories of a damaged session may stay until its user is forgotten');
  }
  return [...digests].map((digest) => memoryIdOf(sessionId, digest));
}
