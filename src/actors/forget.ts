/** Erases all that is stored of one user. */
import { z } from 'zod';
import type { User } from '../auth/revocations.js';
import { eraseFromArchive } from '../context/archive.js';
import { Recall } from '../context/recall.js';
import { FORGOTTEN } from '../phases/session.js';
import { parseOrThrow, section } from '../protocol/validation.js';
import { groups } from '../util/batch.js';
import type { EngineNode } from './node.js';

const SESSIONS_AT_ONCE = 20;

export const userSchema = section({
  userId: z.string().min(1).max(1_000),
  /** Their organisation. Without it the user with none is meant, and the same id in an organisation is left alone. */
  orgId: z.string().min(1).max(1_000).optional(),
});

export const forgottenSchema = z.object({
  /** How many sessions were deleted. */
  sessions: z.number(),
});

export type Forgotten = z.output<typeof forgottenSchema>;

const noticeSchema = z.object({ user: userSchema, sessionIds: z.array(z.string()) });
type Notice = z.output<typeof noticeSchema>;

export class Eraser {
  /** Each node has its own runs in memory, and its own archive. */
  readonly #tellPeers: (notice: Notice) => void;

  constructor(private readonly node: EngineNode) {
    const { peers, log } = node.host;
    this.#tellPeers = peers.topic('forget', noticeSchema, (notice) => {
      Promise.all([this.#stopRuns(notice.user), this.#eraseArchive(notice)]).catch((err: unknown) =>
        log.error({ err }, 'could not erase from the archive'),
      );
    });
  }

  /** A part that fails does not keep the others from going. It then rejects, and may be called again. */
  async forget(given: User): Promise<Forgotten> {
    const user = parseOrThrow(userSchema, given, 'INVALID_INPUT', 'user');
    const { gateway, board, services } = this.node;
    const { semantics, config, log, newId, quotas } = services;
    // Tokens go first, so that nothing new comes in behind.
    await gateway.forget(user);
    const failures: unknown[] = [];
    const keepGoing = (error: unknown) => void failures.push(error);
    const sessionIds = await this.#deleteSessions(user, keepGoing);
    this.#tellPeers({ user, sessionIds });
    await this.#stopRuns(user);
    const rest = [
      board.forget(user),
      new Recall(semantics, config, log, newId).forget({ ...user, sessionId: '' }),
      this.#eraseArchive({ user, sessionIds }),
      quotas.forget(user),
    ];
    await Promise.all(rest.map((work) => work.catch(keepGoing)));
    if (failures.length > 0) throw failures[0];
    return { sessions: sessionIds.length };
  }

  /** A session that is used meanwhile moves to the front of the list, so it is read until it has nothing new. */
  async #deleteSessions(owner: User, onFailure: (error: unknown) => void): Promise<string[]> {
    const { host, sessions } = this.node;
    const seen = new Set<string>();
    for (;;) {
      const found: string[] = [];
      for await (const { header } of host.store.journals.list({ owner }))
        if (header.orgId === owner.orgId && !seen.has(header.sessionId)) found.push(header.sessionId);
      if (found.length === 0) return [...seen];
      for (const id of found) seen.add(id);
      for (const ids of groups(found, SESSIONS_AT_ONCE, Number.POSITIVE_INFINITY, () => 0))
        await Promise.all(ids.map((id) => sessions.delete(id, { owner }).catch(onFailure)));
    }
  }

  /** Ends what the user has under way in other owners' sessions. */
  async #stopRuns({ userId, orgId }: User): Promise<void> {
    const theirs = [...this.node.router.sessions.tickets].filter(
      ({ request: { settings } }) =>
        settings.principal?.userId === userId && settings.principal.orgId === orgId,
    );
    for (const ticket of theirs) ticket.stop(FORGOTTEN);
    await Promise.all(theirs.map(({ output }) => output));
  }

  /** Release 0.1 wrote no organisation into the archive, so its lines go by their sessions. */
  async #eraseArchive({ user, sessionIds }: Notice): Promise<void> {
    const { archivePath } = this.node.host.config.memory;
    const deleted = new Set(sessionIds);
    if (archivePath)
      await eraseFromArchive(
        archivePath,
        ({ userId, orgId, sessionId }) =>
          userId === user.userId && (orgId === user.orgId || (orgId === undefined && deleted.has(sessionId))),
      );
  }
}
