import { z } from 'zod';
import { GanglionError, hasCode } from '../../../protocol/errors.js';
import { isConfined } from '../../../protocol/identity.js';
import { parseQuestionId } from '../../../protocol/session-wire.js';
import { section } from '../../../protocol/validation.js';
import { decisionOnPlan } from '../../../tools/approvals.js';
import { type Call, route } from '../../route.js';
import { ownerWithin } from '../reach.js';
import { changeTo, pageOfSessions } from './library.js';
import {
  type Approval,
  approvalSchema,
  approvalsIn,
  changedSchema,
  pageQuery,
  sessionParams,
} from './schemas.js';

const words = z.string().min(1).max(10_000);
const pendingSchema = z.object({ approvals: z.array(approvalSchema) });

async function pendingIn({ node, identity }: Call, sessionId: string): Promise<Approval[]> {
  const questions = await node.sessions.questions(sessionId, { owner: ownerWithin(identity) });
  return questions.flatMap(({ requestId, chunk }) => approvalsIn(chunk, sessionId, requestId));
}

const ofSession = route({
  method: 'GET',
  url: '/v1/sessions/:id/approvals',
  summary: "Lists a session's tool calls and plans that wait for a person",
  use: 'sessions',
  params: sessionParams,
  response: pendingSchema,
  handle: async (call) => ({ approvals: await pendingIn(call, call.params.id) }),
});

const ofPage = route({
  method: 'GET',
  url: '/v1/approvals',
  summary: 'Lists what waits for a person in one page of sessions',
  use: 'sessions',
  query: pageQuery,
  response: pendingSchema.extend({ next: z.number().optional() }),
  async handle(call) {
    const { sessions, next } = await pageOfSessions(call);
    const approvals: Approval[] = [];
    // One journal at a time, as each may be long. A session may have been deleted since it was listed.
    for (const { sessionId } of sessions) {
      try {
        approvals.push(...(await pendingIn(call, sessionId)));
      } catch (error) {
        if (hasCode(error, 'STORE_CORRUPT'))
          call.node.host.log.warn({ err: error, sessionId }, 'left a damaged session out of the approvals');
        else if (!hasCode(error, 'NOT_FOUND')) throw error;
      }
    }
    return { approvals, next };
  },
});

const answer = route({
  method: 'POST',
  url: '/v1/approvals/:id',
  summary: 'Approves or rejects a tool call or a plan, or sends a plan back',
  use: 'sessions',
  params: z.object({ id: z.string().max(4_000) }),
  body: z.discriminatedUnion('action', [
    section({ action: z.literal('approve') }),
    section({ action: z.literal('reject'), reason: words.optional() }),
    section({ action: z.literal('revise'), feedback: words }),
  ]),
  response: changedSchema,
  async handle(call) {
    const { node, identity, params, body } = call;
    const session = sessionParams.safeParse({ id: parseQuestionId(params.id)?.sessionId });
    if (!session.success)
      throw new GanglionError('NOT_FOUND', 'There is no such approval. List the approvals to see their ids.');
    const { userId, orgId, tokenId } = identity;
    const by = { through: 'http', userId, orgId, tokenId } as const;
    const changed = await node.sessions.decide(
      params.id,
      { ...decisionOnPlan(body), by },
      {
        owner: ownerWithin(identity),
        confined: isConfined(identity) ? { scopes: identity.scopes } : undefined,
      },
    );
    return changeTo(call, session.data.id, changed);
  },
});

export const approvalRoutes = [ofSession, ofPage, answer];
