import { setMaxListeners } from 'node:events';
import cors from '@fastify/cors';
import { type FastifyInstance, fastify } from 'fastify';
import type { EngineNode } from '../actors/node.js';
import { GanglionError } from '../protocol/errors.js';
import { mountProviderRoutes } from './providers/routes.js';
import { mount, sendError } from './route.js';
import { apiRoutes } from './routes/all.js';

/** Builds the HTTP front door of a node. Every route needs a token. */
export async function createApp(node: EngineNode): Promise<FastifyInstance> {
  const app = fastify({
    forceCloseConnections: true,
    exposeHeadRoutes: false,
    routerOptions: { maxParamLength: 16_384 },
    // Bodies carry users' data, where these are keys like any other. Nothing merges them into an object.
    onProtoPoisoning: 'ignore',
    onConstructorPoisoning: 'ignore',
  });
  const { corsOrigins } = node.host.config.gateway;
  if (corsOrigins.length > 0) {
    await app.register(cors, {
      origin: corsOrigins.includes('*') ? '*' : corsOrigins,
      methods: ['GET', 'POST', 'DELETE'],
      maxAge: 600,
    });
  }
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);
  app.addHook('preClose', async () => closing.abort());
  for (const definition of apiRoutes) mount(app, node, definition, closing.signal);
  await app.register(async (scope) => mountProviderRoutes(scope, node));
  app.setNotFoundHandler(({ method, url }, reply) =>
    sendError(reply, new GanglionError('NOT_FOUND', `There is no route ${method} ${url.split('?')[0]}.`)),
  );
  return app;
}
