import { ChunkReader } from '../../agent/run/reader.js';
import { failedOutput, idsOf, parseRequest, type RunRequest } from '../../agent/run/request.js';
import { mayLead } from '../../agent/sub-agents.js';
import type { StreamChunk } from '../../protocol/chunks.js';
import { type ErrorInfo, GanglionError, toErrorInfo } from '../../protocol/errors.js';
import { isCustomer } from '../../protocol/identity.js';
import type { EngineOutput } from '../../protocol/output.js';
import { isRecord } from '../../protocol/validation.js';
import { listAt } from '../../providers/plugin/fields.js';
import type { Approvals } from '../../tools/approvals.js';
import { discloseAndLog } from '../disclosure.js';
import { headersOf, statusOf } from '../errors.js';
import { onlyAllowed } from './allowed-models.js';
import { type ProviderCall, respond } from './call.js';
import { type ChatRequest, readChatRequest } from './chat-request.js';
import { LiveText } from './live-text.js';
import { relay, upstreamOf } from './relay.js';

const ENGINE = 'ganglion';
const KEEP_ALIVE_MS = 10_000;
const KEEP_ALIVE: StreamChunk = { type: 'delta', content: '' };

export function isEngineModel(model = ''): boolean {
  return model === ENGINE || model.startsWith(`${ENGINE}/`);
}

/** Lists the engine and the agents that the token may use, then the upstream's models. */
export async function listModels(call: ProviderCall): Promise<void> {
  const { services } = call.node;
  const agents = services.registry
    .list('agent')
    .filter((agent) => mayLead(agent, services.config, { scopes: call.identity.scopes }));
  const ours = [ENGINE, ...agents.map(({ name }) => `${ENGINE}/${name}`)].map((id) => ({
    id,
    object: 'model',
    created: 0,
    owned_by: ENGINE,
  }));
  const list = (theirs?: unknown) =>
    onlyAllowed(call, {
      ...(isRecord(theirs) && theirs),
      object: 'list',
      data: [...ours, ...listAt(theirs, 'data')],
    });
  if (upstreamOf(services, call.plugin)) await relay(call, list);
  else await call.reply.send(list());
}

/** Answers a chat request with a run. The run's own model calls leave the audit records. */
export async function chatWithEngine(call: ProviderCall): Promise<void> {
  const chat = readChatRequest(call.request.body);
  // A structured answer may be repaired or asked for again, and is of no use in part.
  const isLive = call.request.streaming && !chat.given.outputSchema;
  const reader = new ChatReader(call.node.services.approvals, isLive);
  const running = start(call, requestOf(call, chat), reader);
  await respond(call, ENGINE, completionOf(call, chat, reader, running));
}

/** Says no to each question as it is asked, since a chat client has no way to answer. */
class ChatReader extends ChunkReader {
  constructor(
    private readonly approvals: Approvals,
    readonly isLive: boolean,
  ) {
    super();
  }

  override push(chunk: StreamChunk): void {
    const id =
      chunk.type === 'approval-request' ? chunk.request.id : chunk.type === 'plan-preview' && chunk.id;
    if (id) this.approvals.answer(id, { approved: false, reason: 'nobody can approve it in this chat' });
    if (this.isLive || chunk.type === 'done') super.push(chunk);
  }

  /** Yields the text to send, and an empty one now and then to keep the connection open. Leaving early cancels the run. */
  async *texts(): AsyncGenerator<string> {
    const text = new LiveText();
    const timer = setInterval(() => super.push(KEEP_ALIVE), KEEP_ALIVE_MS);
    try {
      for await (const chunk of this) {
        const content = text.take(chunk);
        if (content || chunk === KEEP_ALIVE) yield content;
      }
    } finally {
      clearInterval(timer);
    }
  }
}

function requestOf(
  { node, identity, request, context, traceparent, signal }: ProviderCall,
  { input, given }: ChatRequest,
): RunRequest {
  const { userId, orgId, scopes } = identity;
  const { requestId, traceId } = context;
  const agent = request.model === ENGINE ? undefined : request.model?.slice(ENGINE.length + 1);
  const settings = {
    ...given,
    agent,
    scopes,
    principal: { userId, orgId },
    confined: isCustomer(identity) || undefined,
    requestId,
    traceId,
    traceparent,
    signal,
  };
  return parseRequest(input, settings, idsOf(settings, 'complete', node.host.newId));
}

async function start({ node }: ProviderCall, run: RunRequest, reader: ChatReader): Promise<EngineOutput> {
  const output = await node.router
    .submit(run, reader)
    .catch((error: unknown) => failedOutput(run, toErrorInfo(error)));
  reader.finish(output);
  return output;
}

async function* completionOf(
  { node, identity, request, context, reply, signal }: ProviderCall,
  { includesUsage }: ChatRequest,
  reader: ChatReader,
  running: Promise<EngineOutput>,
): AsyncGenerator<unknown, unknown> {
  const head = {
    id: `chatcmpl-${context.requestId}`,
    object: request.streaming ? 'chat.completion.chunk' : 'chat.completion',
    created: Math.floor(Date.now() / 1000),
    model: request.model,
  };
  const chunk = (delta: object, finish_reason: string | null = null) => ({
    ...head,
    choices: [{ index: 0, delta, finish_reason }],
  });
  let role: 'assistant' | undefined = 'assistant';
  for await (const content of request.streaming ? reader.texts() : []) {
    yield chunk({ role, content });
    role = undefined;
  }

  const { content, status, error, metadata } = await running;
  signal.throwIfAborted();
  if (error && status === 'failed') {
    // OpenAI's SDKs would send the request again, and its tools would run twice.
    if (metadata.toolCalls.length > 0) reply.header('x-should-retry', 'false');
    if (error.code === 'QUOTA_EXCEEDED') reply.headers(headersOf(error));
    throw failureOf(
      discloseAndLog(identity, error, node.host.log, { err: error, url: reply.request.routeOptions.url }),
    );
  }
  const { input, output, total } = metadata.tokenUsage;
  const usage = { prompt_tokens: input, completion_tokens: output, total_tokens: total };
  const finish_reason = status === 'partial' ? 'length' : 'stop';
  const message = { role: 'assistant', content };
  if (!request.streaming) return { ...head, choices: [{ index: 0, message, finish_reason }], usage };
  if (!reader.isLive) yield chunk({ role, content });
  else if (role) yield chunk({ role, content: '' });
  yield { ...chunk({}, finish_reason), ...(!includesUsage && { usage }) };
  return includesUsage ? { ...head, choices: [], usage } : undefined;
}

function failureOf(error: ErrorInfo): GanglionError {
  const isRefusal = error.code === 'SAFETY_VIOLATION' || error.code === 'OUTPUT_BLOCKED';
  return new GanglionError(error.code, error.message, {
    details: { status: isRefusal ? 400 : statusOf(error), ...error.details },
  });
}
