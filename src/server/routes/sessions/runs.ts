import type { z } from 'zod';
import type { SessionEvent } from '../../../actors/sessions/follower.js';
import { refusalOf } from '../../../phases/safety.js';
import { GanglionError } from '../../../protocol/errors.js';
import { isCustomer } from '../../../protocol/identity.js';
import { toUserMessage } from '../../../protocol/request.js';
import { ENDED, parseEventId } from '../../../protocol/session-wire.js';
import { parseOrThrow, section } from '../../../protocol/validation.js';
import { discloseOutput } from '../../disclosure.js';
import { headersOf, statusOf } from '../../errors.js';
import { refuseStoredState } from '../../providers/stored-state.js';
import { type Call, route } from '../../route.js';
import { ownerWithin } from '../reach.js';
import { watch } from '../watch.js';
import { changeTo } from './library.js';
import { relay } from './relay.js';
import {
  approvalsIn,
  changedSchema,
  eventId,
  eventSchema,
  id,
  messageBody,
  resumeHeaders,
  runSchema,
  sessionParams,
} from './schemas.js';

/** Above the default of `safety.maxInputSizeBytes`, which has room for a phone's photo in base64. */
const MAX_MESSAGE_BYTES = 32 * 1024 * 1024;

/** A run that ends with one of these has its error's status, so that a client knows when to come back. */
const TRY_LATER = ['QUOTA_EXCEEDED', 'STORE_UNAVAILABLE'];

type RunState = z.output<typeof runSchema>;

async function sendMessage(
  call: Call<unknown, unknown, z.output<typeof messageBody>>,
  sessionId: string,
): Promise<unknown> {
  const { node, identity, request, reply } = call;
  const {
    input: content,
    wait,
    stream = acceptsEvents(call),
    requestId = node.host.newId(),
    ...settings
  } = call.body;
  const refusal = refusalOf(toUserMessage({ content }), node.host.config);
  if (refusal) throw GanglionError.fromInfo(refusal);
  refuseStoredState(identity, { parts: content });
  const { userId, orgId, scopes } = identity;
  const ids = { sessionId, requestId };
  const context = {
    ...settings,
    ...ids,
    principal: { userId, orgId },
    scopes,
    confined: isCustomer(identity) || undefined,
  };
  const owner = ownerWithin(identity);
  const answer = (state: Omit<RunState, keyof typeof ids>): RunState => {
    const output = state.output && discloseOutput(identity, state.output, node.host.log);
    const error = output?.error && TRY_LATER.includes(output.error.code) ? output.error : undefined;
    if (error) reply.status(statusOf(error)).headers(headersOf(error));
    else reply.status(output ? 200 : 202);
    return { ...ids, ...state, output, ...(error && { error }) };
  };

  if (!stream && !wait) {
    const { output } = await node.sessions.send({ content }, context, { owner });
    return answer({ state: output ? 'ended' : 'accepted', output });
  }
  const after = stream ? lastEventIdOf(request.headers) : undefined;
  if (after !== undefined && parseEventId(after)?.requestId !== requestId)
    throw new GanglionError(
      'INVALID_INPUT',
      'Last-Event-ID is of another request. Send the requestId that it belongs to.',
    );
  if (isEndOf(requestId, after)) return reply.status(204).send();
  return watch(call, async (signal) => {
    const { events } = await node.sessions.stream({ content }, context, { owner, after, signal });
    if (stream) return relay(call, events, signal, { type: 'accepted', ...ids });
    return answer(await untilRest(call, sessionId, events, signal));
  });
}

/** Waits until a run ends, or asks something that no handler of the host's will answer. */
async function untilRest(
  { node }: Call,
  sessionId: string,
  events: AsyncIterable<SessionEvent>,
  signal: AbortSignal,
): Promise<Pick<RunState, 'state' | 'output' | 'approvals'>> {
  const { handler, planHandler } = node.services.approvals;
  for await (const { requestId, chunk } of events) {
    if (chunk.type === 'done') return { state: 'ended', output: chunk.output };
    const approvals = approvalsIn(chunk, sessionId, requestId);
    if (approvals.some(({ kind }) => !(kind === 'tool' ? handler : planHandler)))
      return { state: 'waiting', approvals };
  }
  throw signal.reason;
}

function acceptsEvents({ request }: Call): boolean {
  return /^\s*text\/event-stream\b/i.test(request.headers.accept ?? '');
}

function lastEventIdOf(headers: unknown): string | undefined {
  return parseOrThrow(resumeHeaders, headers, 'INVALID_INPUT', 'headers')['last-event-id'] || undefined;
}

/** Whether the client has seen all of a request. It then gets 204, which tells an event source to stop reconnecting. */
function isEndOf(requestId: string | undefined, after: string | undefined): boolean {
  const seen = parseEventId(after ?? '');
  return seen?.attempt === ENDED && seen.requestId === requestId;
}

const sending = {
  method: 'POST',
  use: 'sessions',
  bodyLimit: MAX_MESSAGE_BYTES,
  body: messageBody,
  response: runSchema,
  events: eventSchema,
} as const;

const start = route({
  ...sending,
  url: '/v1/sessions',
  summary: 'Starts a session with a message',
  statuses: [200, 202],
  handle: (call) => sendMessage(call, call.node.host.newId()),
});

const send = route({
  ...sending,
  url: '/v1/sessions/:id/messages',
  summary: 'Sends a message, and waits for the answer or streams it',
  params: sessionParams,
  headers: resumeHeaders,
  statuses: [200, 202],
  handle: (call) => sendMessage(call, call.params.id),
});

const follow = route({
  method: 'GET',
  url: '/v1/sessions/:id/events',
  summary: "Streams a session's events, or one request's, from where the client left off",
  use: 'sessions',
  params: sessionParams,
  query: section({ requestId: id.optional(), after: eventId.optional() }),
  headers: resumeHeaders,
  events: eventSchema,
  async handle(call) {
    const { node, identity, params, query, request, reply } = call;
    const after = lastEventIdOf(request.headers) ?? query.after;
    if (isEndOf(query.requestId, after)) return reply.status(204).send();
    const following = { requestId: query.requestId, after, owner: ownerWithin(identity) };
    return watch(call, async (signal) =>
      relay(call, await node.sessions.follow(params.id, { ...following, signal }), signal),
    );
  },
});

const cancel = route({
  method: 'POST',
  url: '/v1/sessions/:id/cancel',
  summary: 'Cancels what a session is running, or only one request',
  use: 'sessions',
  params: sessionParams,
  body: section({ requestId: id.optional() }),
  response: changedSchema,
  async handle(call) {
    const { node, identity, params, body } = call;
    const changed = await node.sessions.cancel(params.id, { ...body, owner: ownerWithin(identity) });
    return changeTo(call, params.id, changed);
  },
});

export const runRoutes = [start, send, follow, cancel];
