import { z } from 'zod';
import { type SessionInfo, unknownSession } from '../../../actors/sessions/library.js';
import { isCustomer } from '../../../protocol/identity.js';
import { belongsTo } from '../../../protocol/session-wire.js';
import { count, section } from '../../../protocol/validation.js';
import { discloseTurn } from '../../disclosure.js';
import { type Call, route } from '../../route.js';
import { ownerWithin } from '../reach.js';
import {
  approvalsIn,
  changedSchema,
  id,
  pageQuery,
  sessionInfoSchema,
  sessionParams,
  sessionSchema,
} from './schemas.js';

/** How much of a journal one request may load: for a page of turns, which always has one, and for a fork. */
const MAX_PAGE_BYTES = 16 * 1024 * 1024;
const MAX_FORK_BYTES = 32 * 1024 * 1024;

/** One page of the sessions that a token reaches. `next` is the `updatedBefore` of the page after it. */
export async function pageOfSessions({
  node,
  identity,
  query: { limit, updatedBefore, ...asked },
}: Call<unknown, z.output<typeof pageQuery>>): Promise<{ sessions: SessionInfo[]; next?: number }> {
  const { userId = asked.userId, orgId = asked.orgId } = ownerWithin(identity);
  if (!belongsTo({ userId, orgId }, asked)) return { sessions: [] };
  const found = await node.sessions.list({ userId, orgId, updatedBefore, limit: limit + 1_000 });
  const last = found[limit - 1]?.updatedAt ?? 0;
  // Sessions of the same millisecond stay together, since the next page begins before it.
  const sessions = found.filter(({ updatedAt }) => updatedAt >= last);
  return { sessions, next: sessions.length < found.length ? last : undefined };
}

/** Answers a command. One that found nothing to change must not tell a missing session from another's. */
export async function changeTo(
  { node, identity }: Call,
  sessionId: string,
  changed: boolean,
): Promise<{ changed: boolean }> {
  if (!changed) await node.sessions.questions(sessionId, { owner: ownerWithin(identity) });
  return { changed };
}

const list = route({
  method: 'GET',
  url: '/v1/sessions',
  summary: 'Lists sessions, the most recently used first',
  use: 'sessions',
  query: pageQuery,
  response: z.object({ sessions: z.array(sessionInfoSchema), next: z.number().optional() }),
  handle: pageOfSessions,
});

const read = route({
  method: 'GET',
  url: '/v1/sessions/:id',
  summary: "Gives a session's latest turns, each with its timeline",
  use: 'sessions',
  params: sessionParams,
  query: section({
    limit: z.coerce.number().int().min(1).max(1_000).optional(),
    before: z.coerce.number().int().min(1).optional(),
  }),
  response: sessionSchema,
  async handle({ node, identity, params, query }) {
    const session = await node.sessions.inspect(params.id, {
      ...query,
      owner: ownerWithin(identity),
      maxBytes: MAX_PAGE_BYTES,
    });
    const turns = session.turns.map(({ questions, ...turn }) => ({
      ...discloseTurn(identity, turn),
      approvals: questions.flatMap((chunk) => approvalsIn(chunk, params.id, turn.requestId)),
    }));
    return { ...session, turns };
  },
});

const fork = route({
  method: 'POST',
  url: '/v1/sessions/:id/fork',
  summary: 'Copies a session up to one of its turns',
  use: 'sessions',
  params: sessionParams,
  body: section({
    at: z.union([id, count], 'expected a requestId or a turn number').optional(),
    sessionId: id.optional(),
  }),
  response: z.object({ sessionId: z.string() }),
  statuses: [201],
  async handle({ node, identity, params, body, reply }) {
    const sessionId = await node.sessions.fork(params.id, {
      ...body,
      owner: ownerWithin(identity),
      confined: isCustomer(identity),
      maxBytes: MAX_FORK_BYTES,
    });
    reply.status(201);
    return { sessionId };
  },
});

const remove = route({
  method: 'DELETE',
  url: '/v1/sessions/:id',
  summary: 'Cancels what a session is running, and removes all that is stored of it',
  use: 'sessions',
  params: sessionParams,
  response: changedSchema,
  async handle({ node, identity, params }) {
    if (await node.sessions.delete(params.id, { owner: ownerWithin(identity) })) return { changed: true };
    throw unknownSession(params.id);
  },
});

export const libraryRoutes = [list, read, fork, remove];
