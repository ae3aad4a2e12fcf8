import { setMaxListeners } from 'node:events';
import cors from '@fastify/cors';
import { type FastifyInstance, fastify } from 'fastify';
import type { EngineNode } from '../actors/node.js';
import { ENGINE_STOPPED } from '../actors/sessions/ticket.js';
import { errorInfo, GanglionError } from '../protocol/errors.js';
import { quotable } from '../protocol/text.js';
import { mountConsole } from './console.js';
import type { Drain } from './drain.js';
import { acceptJson } from './json-body.js';
import type { Monitor } from './monitor.js';
import { describeApi } from './openapi.js';
import { mountProviderRoutes } from './providers/routes.js';
import { mount, mountOpen, sendError } from './route.js';
import { apiRoutes } from './routes/all.js';
import { metricsRoute, openRoutes } from './routes/operations.js';

/** How long a client may take to send a request. Fastify sets no limit, and answers are not affected. */
const MAX_REQUEST_MS = 300_000;

/** What all of one engine's servers share. */
export interface Served {
  node: EngineNode;
  monitor: Monitor;
  drain: Drain;
}

/** Builds the HTTP server of a node. */
export async function createApp({ node, monitor, drain }: Served): Promise<FastifyInstance> {
  const app = fastify({
    forceCloseConnections: true,
    requestTimeout: MAX_REQUEST_MS,
    exposeHeadRoutes: false,
    routerOptions: { maxParamLength: 16_384 },
    frameworkErrors: ({ message }, _request, reply) =>
      sendError(
        reply,
        errorInfo('INVALID_INPUT', `${quotable(message, 300)}. Percent-encode each id, as UTF-8.`),
      ),
  });
  acceptJson(app);
  app.addHook('onRequest', async (request, reply) => monitor.watch(request, reply));
  const { corsOrigins } = node.host.config.gateway;
  if (corsOrigins.length > 0) {
    await app.register(cors, {
      origin: corsOrigins.includes('*') ? '*' : corsOrigins,
      methods: ['GET', 'POST', 'DELETE'],
      exposedHeaders: ['retry-after'],
      maxAge: 600,
    });
  }
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);
  app.addHook('preClose', async () => closing.abort());
  const guarded = [...apiRoutes, metricsRoute(monitor)];
  let document: unknown;
  const open = openRoutes(monitor, () => {
    document ??= describeApi([...guarded, ...open], node.host.config.plugins);
    return document;
  });
  for (const definition of guarded) mount(app, node, definition, closing.signal);
  for (const definition of open) mountOpen(app, definition);
  mountConsole(app, node);
  await app.register(async (scope) => {
    // A relayed call has no journal and cannot be handed over, so a drain waits for it and starts no more.
    scope.addHook('preHandler', async (_request, { raw }) => {
      if (node.router.sessions.isDraining) throw GanglionError.fromInfo(ENGINE_STOPPED);
      if (!raw.destroyed) drain.hold(new Promise((resolve) => raw.once('close', resolve)));
    });
    mountProviderRoutes(scope, node);
  });
  app.setNotFoundHandler(({ method, url }, reply) =>
    sendError(
      reply,
      errorInfo('NOT_FOUND', `There is no route ${method} ${quotable(url.split('?')[0] ?? '')}.`),
    ),
  );
  return app;
}
