import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import type { EngineNode } from '../../actors/node.js';
import { idsOf } from '../../agent/run/request.js';
import { GanglionError } from '../../protocol/errors.js';
import type { Identity } from '../../protocol/identity.js';
import { randomId } from '../../protocol/ids.js';
import type { NativeRequest } from '../../protocol/model.js';
import { jsonObject, parseOrThrow } from '../../protocol/validation.js';
import { stringAt } from '../../providers/plugin/fields.js';
import { BUILT_IN_PLUGINS, pluginFor } from '../../providers/plugins.js';
import { discloseAndLog } from '../disclosure.js';
import { asRequestError, headersOf, statusOf } from '../errors.js';
import { acceptAnyAsJson, noteSender } from '../json-body.js';
import { whileWelcome } from '../routes/watch.js';
import { onlyAllowed, refuseOtherModels, withWholeList } from './allowed-models.js';
import type { Endpoint, ProviderCall } from './call.js';
import { chatWithEngine, isEngineModel, listModels } from './engine-model.js';
import { relay, upstreamOf } from './relay.js';
import { refuseStoredState } from './stored-state.js';

const BODY_LIMIT = 32 * 1024 * 1024;
const MAX_MODEL_LENGTH = 1_000;
/** The only headers of a client that reach an upstream. */
const FEATURE_HEADERS = ['anthropic-beta', 'anthropic-version', 'openai-beta'];

/** `action` is what follows `{model}` in the path, which a wildcard matches. */
type Mounted = Endpoint & { action?: string };
type Sharing = [Mounted, ...Mounted[]];

/** Serves every protocol of every plugin. `app` must be a scope of its own, since it gets its own body parser. */
export function mountProviderRoutes(app: FastifyInstance, node: EngineNode): void {
  acceptAnyAsJson(app);
  const { plugins: own } = node.host.config;
  const plugins = [...new Set([...own, ...BUILT_IN_PLUGINS])].filter(
    (plugin) => pluginFor(plugin.family, own) === plugin,
  );
  for (const method of ['GET', 'POST'] as const) {
    const byUrl = new Map<string, Sharing>();
    for (const plugin of plugins) {
      for (const protocol of plugin.protocols.filter((offered) => offered.method === method)) {
        for (const path of protocol.paths) {
          const [start = '', action] = path.split('{model}');
          const url = start.replaceAll(':', '::') + (action === undefined ? '' : '*');
          const sharing = byUrl.get(url);
          if (sharing) sharing.push({ plugin, protocol, action });
          else byUrl.set(url, [{ plugin, protocol, action }]);
        }
      }
    }
    for (const [url, sharing] of byUrl) mount(app, node, method, url, sharing);
  }
}

function mount(
  app: FastifyInstance,
  node: EngineNode,
  method: 'GET' | 'POST',
  url: string,
  sharing: Sharing,
): void {
  const callers = new WeakMap<FastifyRequest, Identity>();
  app.route({
    method,
    url,
    bodyLimit: BODY_LIMIT,
    async onRequest(request) {
      const identity = await node.tokens.verify(tokenOf(request), 'providers');
      callers.set(request, identity);
      noteSender(request, identity);
    },
    async handler(request, reply) {
      const identity = callers.get(request);
      if (!identity) throw new GanglionError('UNAUTHORIZED', 'The request was not authenticated.');
      const endpoint = choose(node, sharing, request);
      if (!endpoint)
        throw new GanglionError('NOT_FOUND', `There is no route ${method} ${request.url.split('?')[0]}.`);
      const traceparent = stringAt(request.headers, 'traceparent');
      const { requestId, traceId } = idsOf({ traceparent }, 'complete', node.host.newId);
      await serve({
        ...endpoint,
        node,
        identity,
        reply,
        traceparent,
        request: nativeRequestOf(endpoint, request),
        context: { requestId, traceId, userId: identity.userId, tenant: identity.orgId },
        signal: whileWelcome(node, identity, reply),
      }).catch((err: unknown) => {
        if (!reply.sent) throw err;
        node.host.log.error({ err, url }, 'a provider route failed after its response had begun');
        if (!reply.raw.writableEnded) reply.raw.destroy();
      });
    },
    async errorHandler(thrown, request, reply) {
      const error = asRequestError(thrown, 'INVALID_INPUT', BODY_LIMIT).toJSON();
      const told = discloseAndLog(callers.get(request), error, node.host.log, { err: thrown, url });
      return refuse(choose(node, sharing, request) ?? sharing[0], reply, GanglionError.fromInfo(told));
    },
  });
}

async function serve(call: ProviderCall): Promise<void> {
  const { protocol, model, body } = call.request;
  refuseOtherModels(call);
  refuseStoredState(call.identity, body);
  if (protocol === 'openai.models') return listModels(call);
  if (call.protocol.capability === 'models')
    return relay(withWholeList(call), (list) => onlyAllowed(call, list));
  return protocol === 'openai.chatCompletions' && isEngineModel(model) ? chatWithEngine(call) : relay(call);
}

/** Of the protocols at one URL, the one that a request is in. Anthropic's clients say so in a header. */
function choose(
  node: EngineNode,
  sharing: Sharing,
  { params, headers }: FastifyRequest,
): Mounted | undefined {
  const fitting = sharing.filter(
    ({ action }) => action === undefined || stringAt(params, '*')?.endsWith(action),
  );
  if (fitting.length < 2) return fitting[0];
  const isAnthropic = 'anthropic-version' in headers;
  const spoken = fitting.filter(({ plugin }) => (plugin.family === 'claude') === isAnthropic);
  return spoken.find(({ plugin }) => upstreamOf(node.services, plugin)) ?? spoken.at(-1) ?? fitting[0];
}

function tokenOf({ headers, query }: FastifyRequest): string {
  const token =
    stringAt(headers, 'x-api-key') ||
    stringAt(headers, 'x-goog-api-key') ||
    /^Bearer +(\S+)$/i.exec(headers.authorization ?? '')?.[1] ||
    stringAt(query, 'key');
  if (token) return token;
  throw new GanglionError(
    'UNAUTHORIZED',
    'No token was sent. Give your client one with the use "providers" as its API key.',
  );
}

function nativeRequestOf({ protocol, action }: Mounted, request: FastifyRequest): NativeRequest {
  const isGet = protocol.method === 'GET';
  const given = parseOrThrow(
    jsonObject,
    isGet ? { ...Object(request.query) } : request.body,
    'INVALID_INPUT',
    'body',
  );
  const { key: _token, ...query } = given;
  const body = isGet ? query : given;
  const rest = stringAt(request.params, '*') ?? '';
  const model = action === undefined ? stringAt(body, 'model') : rest.slice(0, rest.length - action.length);
  if (model && model.length > MAX_MODEL_LENGTH)
    throw new GanglionError('INVALID_INPUT', `A model's name has at most ${MAX_MODEL_LENGTH} characters.`);
  const features = FEATURE_HEADERS.flatMap((name) => {
    const value = stringAt(request.headers, name);
    return value === undefined ? [] : [[name, value]];
  });
  return {
    protocol: protocol.name,
    streaming: protocol.streams?.(body) ?? false,
    body,
    model,
    headers: Object.fromEntries(features),
  };
}

/** Sends one of our own errors as the family's server would word it. */
async function refuse(
  { plugin, protocol }: Endpoint,
  reply: FastifyReply,
  error: GanglionError,
): Promise<FastifyReply> {
  const requestId = randomId();
  const status = statusOf(error);
  const wire = await plugin.createWireAdapter({ requestId, isStreaming: false, protocol: protocol.name });
  const chunks = await wire.fromProviderEvent({
    type: 'error',
    error,
    status,
    requestId,
    seq: 0,
    ts: Date.now(),
  });
  return reply
    .status(status)
    .headers({ ...headersOf(error), ...chunks[0]?.headers })
    .send(chunks.map(({ body }) => body).join(''));
}
