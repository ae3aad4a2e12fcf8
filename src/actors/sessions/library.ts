import { z } from 'zod';
import { type Turn, toMarkdown, turnsOf } from '../../context/transcript.js';
import { GanglionError, hasCode } from '../../protocol/errors.js';
import type { RecordOf } from '../../protocol/journal.js';
import { belongsTo, type SessionOwner } from '../../protocol/session-wire.js';
import { count, parseOrThrow, section } from '../../protocol/validation.js';
import type { Journals } from '../../store/journals.js';
import type { Host } from '../host.js';

const filterSchema = section({
  userId: z.string().optional(),
  orgId: z.string().optional(),
  /** Whether to include runs that were given no `sessionId`. Default: true. */
  anonymous: z.boolean().default(true),
  /** For paging: the `updatedAt` of the last session seen. */
  updatedBefore: z.number().optional(),
  /** Default: 100. */
  limit: count.max(100_000).default(100),
});

export type SessionFilter = z.input<typeof filterSchema>;

/** A stored session. Times are milliseconds since the epoch. */
export interface SessionInfo {
  sessionId: string;
  /** Whom its first request acted for. */
  userId?: string;
  orgId?: string;
  anonymous: boolean;
  createdAt: number;
  updatedAt: number;
}

export interface SessionDetail extends SessionInfo {
  turns: Turn[];
}

export function unknownSession(sessionId: string): GanglionError {
  return new GanglionError(
    'NOT_FOUND',
    `There is no session "${sessionId}". List the sessions to see their ids.`,
  );
}

const UNOPENABLE = ['STORE_CORRUPT', 'STORE_TOO_NEW', 'SESSION_LOCKED'];

/** Whether an error says that a session exists, but cannot be opened. */
export function isUnopenable(error: unknown): boolean {
  return UNOPENABLE.some((code) => hasCode(error, code));
}

/** Rejects with why a session could not be opened, or as for an unknown one unless it is known to be `owner`'s. */
export async function refuse(
  { store, log }: Host,
  sessionId: string,
  owner: SessionOwner | undefined,
  error: unknown,
): Promise<never> {
  if (!isUnopenable(error) || belongsTo(undefined, owner)) throw error;
  const header = await store.journals.header(sessionId).catch((err: unknown) => {
    if (!isUnopenable(err)) throw err;
    log.error({ err, sessionId }, 'cannot tell whose a session is');
    throw unknownSession(sessionId);
  });
  throw !header || belongsTo(header, owner) ? error : unknownSession(sessionId);
}

/** Reads sessions straight from the store, whichever process owns them. */
export class SessionLibrary {
  constructor(private readonly journals: () => Promise<Journals>) {}

  /** The most recently used first. */
  async list(filter: SessionFilter = {}): Promise<SessionInfo[]> {
    const { userId, orgId, anonymous, updatedBefore, limit } = parseOrThrow(
      filterSchema,
      filter,
      'INVALID_INPUT',
      'session filter',
    );
    const found: SessionInfo[] = [];
    for await (const { header, updatedAt } of (await this.journals()).list({
      updatedBefore,
      owner: { userId, orgId },
    })) {
      const fits = anonymous || !header.anonymous;
      if (fits && found.push(infoOf(header, updatedAt)) === limit) break;
    }
    return found;
  }

  /** A session with all of its turns, or nothing if there is none. */
  async read(sessionId: string): Promise<SessionDetail | undefined> {
    const records = await (await this.journals()).read(sessionId);
    const [header] = records;
    return header?.type === 'session'
      ? { ...infoOf(header, Math.max(header.at, records.at(-1)?.at ?? 0)), turns: turnsOf(records) }
      : undefined;
  }

  /** A session as a Markdown document. @throws if there is none. */
  async export(sessionId: string): Promise<string> {
    const session = await this.read(sessionId);
    if (!session) throw unknownSession(sessionId);
    return toMarkdown(sessionId, session.turns);
  }
}

export function infoOf(
  { sessionId, userId, orgId, anonymous, at }: RecordOf<'session'>,
  updatedAt: number,
): SessionInfo {
  return { sessionId, userId, orgId, anonymous, createdAt: at, updatedAt };
}
