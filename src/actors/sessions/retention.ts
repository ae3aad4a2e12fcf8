import { hasCode } from '../../protocol/errors.js';
import type { Host } from '../host.js';

const HOUR = 3_600_000;
const FIRST_SWEEP_MS = 5_000;

/**
 * Removes the journals of runs that had no `sessionId`, once their time is up.
 * The processes on one store take turns, so that one of them sweeps in each period.
 * @returns a function that stops it.
 */
export function startRetention({ store, config, nodeId, log }: Host): () => void {
  const { anonymousRetentionMs } = config.sessions;
  const periodMs = Math.min(anonymousRetentionMs, HOUR);
  let stopped = false;

  const sweep = async () => {
    if ((await store.table('duties').claim('retention', nodeId, { ttlMs: periodMs })) !== nodeId) return;
    for await (const { header } of store.journals.list({
      updatedBefore: Date.now() - anonymousRetentionMs,
    })) {
      if (stopped) return;
      if (!header.anonymous) continue;
      try {
        await (await store.journals.open(header.sessionId)).journal.destroy();
      } catch (err) {
        if (!hasCode(err, 'SESSION_LOCKED'))
          log.warn({ err, sessionId: header.sessionId }, 'could not expire a session');
      }
    }
  };

  let timer: NodeJS.Timeout;
  const sweepAfter = (ms: number) => {
    timer = setTimeout(async () => {
      await sweep().catch((err: unknown) => stopped || log.warn({ err }, 'could not expire old sessions'));
      if (!stopped) sweepAfter(periodMs);
    }, ms).unref();
  };
  sweepAfter(Math.min(periodMs, FIRST_SWEEP_MS));
  return () => {
    stopped = true;
    clearTimeout(timer);
  };
}
