import { createHash } from 'node:crypto';
import { z } from 'zod';
import { GanglionError } from '../protocol/errors.js';
import type { JournalRecord } from '../protocol/journal.js';
import type { Store, Table } from '../store/store.js';
import { type OpenRequest, requestsIn } from './open-request.js';
import { TOOL } from './run-steps.js';
import { lastTurnOf } from './stored-turns.js';

const MAX_LENGTH = 50_000_000;
const keySchema = z.tuple([z.string(), z.string()]);

/** The id of the whole result of the call at `key`. */
export function resultIdOf(runId: string, key: string): string {
  return createHash('sha256').update(`${runId} ${key}`).digest('hex').slice(0, 16);
}

/** The ids of the results that a run may have stored. A long error is stored too, though it does not count as clipped. */
function resultIdsOf({ request, log }: OpenRequest): string[] {
  return log
    .all(TOOL)
    .flatMap(({ key, result }) =>
      result?.value?.clipped || result?.value?.error ? resultIdOf(request.runId, key) : [],
    );
}

export function resultIdsIn(records: readonly JournalRecord[]): string[] {
  return requestsIn(records).flatMap(({ open }) => resultIdsOf(open));
}

const tableOf = (store: Store, name: 'results' | 'result-expiries'): Table =>
  store.table(name, { ofSessions: true });

/** One session's tool results that were too large for a prompt. None expires while the run that stored it is open. */
export class StoredResults {
  constructor(
    private readonly store: Store,
    private readonly sessionId: string,
  ) {}

  async put(id: string, text: string, expiresAt: number): Promise<void> {
    if (text.length > MAX_LENGTH)
      throw new GanglionError('PAYLOAD_TOO_LARGE', `A stored result holds at most ${MAX_LENGTH} characters.`);
    await tableOf(this.store, 'result-expiries').set(this.#keyOf(id), String(expiresAt));
    await tableOf(this.store, 'results').set(this.#keyOf(id), text);
  }

  /** `open` is the session's open request, if it has one. */
  async get(id: string, now: number, open?: OpenRequest): Promise<string | undefined> {
    const isExpired = Number(await tableOf(this.store, 'result-expiries').get(this.#keyOf(id))) <= now;
    if (isExpired && !(open && resultIdsOf(open).includes(id))) return undefined;
    return tableOf(this.store, 'results').get(this.#keyOf(id));
  }

  /** Removes the results with these ids. */
  async forget(ids: Iterable<string>): Promise<void> {
    for (const id of ids) {
      await tableOf(this.store, 'results').delete(this.#keyOf(id));
      await tableOf(this.store, 'result-expiries').delete(this.#keyOf(id));
    }
  }

  /** Removes every result of the session. It takes a search of all sessions' results. */
  async forgetAll(): Promise<void> {
    await this.forget((await idsBySession(this.store, Number.POSITIVE_INFINITY)).get(this.sessionId) ?? []);
  }

  #keyOf(id: string): string {
    return JSON.stringify([this.sessionId, id]);
  }
}

/** Frees the expired results of every session, except those of one whose last request has not ended. */
export async function sweepResults(store: Store, now: number): Promise<void> {
  for (const [sessionId, ids] of await idsBySession(store, now)) {
    // A journal that cannot be read now may yet be resumed.
    const last = await lastTurnOf(store.journals, sessionId).catch(() => ({ isOpen: true }));
    if (!last?.isOpen) await new StoredResults(store, sessionId).forget(ids);
  }
}

/** The list of expiries finds results without loading them. */
async function idsBySession(store: Store, expiredAt: number): Promise<Map<string, string[]>> {
  const found = new Map<string, string[]>();
  for (const [key, expiresAt] of await tableOf(store, 'result-expiries').entries()) {
    const [sessionId, id] = keySchema.parse(JSON.parse(key));
    if (Number(expiresAt) <= expiredAt) found.get(sessionId)?.push(id) ?? found.set(sessionId, [id]);
  }
  return found;
}
