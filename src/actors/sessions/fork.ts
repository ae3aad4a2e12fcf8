import { resultIdsIn, StoredResults } from '../../context/stored-results.js';
import { GanglionError } from '../../protocol/errors.js';
import type { JournalRecord, RecordOf } from '../../protocol/journal.js';
import type { Host } from '../host.js';
import { copyToolState } from '../tool-host.js';
import { isUnopenable, unknownSession } from './library.js';
import type { ForkOptions } from './manager.js';

/** Makes the session `sessionId` from another's records, up to the turn `at`. */
export async function forkSession(
  host: Host,
  original: RecordOf<'session'>,
  { at, sessionId, confined, maxBytes }: ForkOptions & { sessionId: string },
): Promise<void> {
  const from = original.sessionId;
  const records = await recordsOf(host, original, maxBytes);
  const kept = records.slice(0, endOfTurn(from, records, at));
  const header = {
    ...original,
    sessionId,
    anonymous: false,
    at: host.clock.now(),
    confined: confined || original.confined,
  };
  const taken = () =>
    new GanglionError('INVALID_INPUT', `The session "${sessionId}" exists already. Fork into a new id.`);
  const { journal, records: existing } = await host.store.journals.open(sessionId).catch((error: unknown) => {
    throw isUnopenable(error) ? taken() : error;
  });
  try {
    if (existing.length > 0) throw taken();
    await copyResults(host, kept, from, sessionId);
    // Tool state has no history, so it fits only a fork that leaves no turn behind.
    if (!records.slice(kept.length).some(({ type }) => type === 'request'))
      await copyToolState(host.store, from, sessionId);
    journal.append(header);
    for (const record of kept) journal.append(movedTo(header, record));
    await journal.flush();
  } finally {
    await journal.close();
  }
}

/** All but the header. They are held at once, so that the copy is written whole or not at all. */
async function recordsOf(
  { store }: Host,
  { sessionId, userId, orgId }: RecordOf<'session'>,
  maxBytes = Number.POSITIVE_INFINITY,
): Promise<JournalRecord[]> {
  const records: JournalRecord[] = [];
  let size = 0;
  for await (const { record, bytes } of store.journals.readBackward(sessionId)) {
    // The header is read again with the rest, since the id may have passed to someone else.
    if (record.type === 'session' && record.userId === userId && record.orgId === orgId)
      return records.reverse();
    records.push(record);
    size += bytes;
    if (size > maxBytes)
      throw new GanglionError(
        'PAYLOAD_TOO_LARGE',
        `The session "${sessionId}" has more than the ${maxBytes} bytes that a fork may copy. Start a new session.`,
      );
  }
  throw unknownSession(sessionId);
}

function movedTo(header: RecordOf<'session'>, record: JournalRecord): JournalRecord {
  if (record.type === 'checkpoint') return { ...record, header };
  if (record.type !== 'output') return record;
  return { ...record, output: { ...record.output, sessionId: header.sessionId } };
}

async function copyResults(
  { store, config, clock }: Host,
  records: JournalRecord[],
  from: string,
  to: string,
): Promise<void> {
  const now = clock.now();
  for (const id of resultIdsIn(records)) {
    const text = await new StoredResults(store, from).get(id, now);
    if (text !== undefined)
      await new StoredResults(store, to).put(id, text, now + config.memory.resultRetentionMs);
  }
}

/** How many records to keep. A turn that has not ended is never copied, since its tools would then run in both sessions. */
function endOfTurn(sessionId: string, records: JournalRecord[], at: string | number | undefined): number {
  const clearedAt = records.findLastIndex((record) => record.type === 'checkpoint' && record.cleared);
  if (at === undefined)
    return (
      Math.max(
        records.findLastIndex(({ type }) => type === 'output'),
        clearedAt,
      ) + 1
    );
  const requestId =
    typeof at === 'string'
      ? at
      : records.slice(clearedAt + 1).filter((record) => record.type === 'request')[at - 1]?.requestId;
  const end = records.findIndex((record) => record.type === 'output' && record.requestId === requestId);
  if (end >= 0) return end + 1;
  throw new GanglionError(
    'NOT_FOUND',
    `The session "${sessionId}" has no turn ${JSON.stringify(at)} that has ended. Read it to see its turns.`,
  );
}
