/** Reads a session a turn at a time, so that its length costs no memory. */
import type { JournalRecord, RecordOf } from '../protocol/journal.js';
import type { EngineOutput } from '../protocol/output.js';
import type { Journals } from '../store/journals.js';

export interface StoredTurn {
  request: RecordOf<'request'>;
  /** The request and all that follows it, but for checkpoints. */
  records: JournalRecord[];
  output?: EngineOutput;
  /** The size of `records` in the store. */
  bytes: number;
  /** The time of the last record before the next turn. */
  updatedAt: number;
  /** The history was cleared after it. */
  isCleared: boolean;
  /** It is the last turn, and has not ended. */
  isOpen: boolean;
}

/** A session's turns, the newest first. */
export async function* turnsBackward(journals: Journals, sessionId: string): AsyncIterable<StoredTurn> {
  let records: JournalRecord[] = [];
  let bytes = 0;
  let updatedAt: number | undefined;
  let isCleared = false;
  let isLast = true;
  for await (const { record, bytes: size } of journals.readBackward(sessionId)) {
    updatedAt ??= record.at;
    if (record.type === 'checkpoint') {
      isCleared ||= record.cleared === true;
      continue;
    }
    records.push(record);
    bytes += size;
    if (record.type !== 'request') continue;
    const { output } =
      records.find(
        (end): end is RecordOf<'output'> => end.type === 'output' && end.requestId === record.requestId,
      ) ?? {};
    const isOpen = isLast && !output && !isCleared;
    yield { request: record, records: records.reverse(), output, bytes, updatedAt, isCleared, isOpen };
    [records, bytes, updatedAt, isLast] = [[], 0, undefined, false];
  }
}

export async function lastTurnOf(journals: Journals, sessionId: string): Promise<StoredTurn | undefined> {
  for await (const turn of turnsBackward(journals, sessionId)) return turn;
  return undefined;
}

export interface PageOptions {
  /** How many turns to give, counting back from the newest. Default: 100. */
  limit?: number;
  /** Give only turns whose `number` is below this. */
  before?: number;
  /** Give no more turns than fit in this many bytes of the journal, but at least one. */
  maxBytes?: number;
}

/** Some of the turns since the history was last cleared, oldest first. It reads back only as far as the page. */
export async function pageOf(
  journals: Journals,
  sessionId: string,
  { limit = 100, before = Number.POSITIVE_INFINITY, maxBytes = Number.POSITIVE_INFINITY }: PageOptions,
): Promise<{ turnCount: number; updatedAt: number; turns: (StoredTurn & { number: number })[] }> {
  const turns: (StoredTurn & { number: number })[] = [];
  let [turnCount, updatedAt, seen, room] = [0, 0, 0, maxBytes];
  for await (const turn of turnsBackward(journals, sessionId)) {
    updatedAt ||= turn.updatedAt;
    if (turn.isCleared) break;
    turnCount ||= turn.request.number ?? (await numberOf(journals, sessionId, turn.request.requestId));
    const number = turnCount - seen++;
    if (number >= before) continue;
    room -= turn.bytes;
    if (limit < 1 || (room < 0 && turns.length > 0) || turns.push({ ...turn, number }) >= limit) break;
  }
  return { turnCount, updatedAt, turns: turns.reverse() };
}

/** Format 1 did not number its turns, so they are counted. */
async function numberOf(journals: Journals, sessionId: string, requestId: string): Promise<number> {
  let count = 0;
  for await (const { request, isCleared } of turnsBackward(journals, sessionId)) {
    if (count > 0 && isCleared) break;
    if (count > 0 || request.requestId === requestId) count++;
  }
  return count;
}
