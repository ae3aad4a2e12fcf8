import type { IncomingMessage, ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import { setImmediate } from 'node:timers/promises';
import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import { ENGINE_STOPPED } from '../actors/sessions/ticket.js';
import { checkKeyFor } from '../auth/signing-key.js';
import { type ErrorInfo, errorInfo, toErrorInfo } from '../protocol/errors.js';
import { parseOrThrow, section } from '../protocol/validation.js';
import { createApp, type Served } from './app.js';
import { discloseAndLog } from './disclosure.js';
import { statusOf } from './errors.js';
import { sendError } from './route.js';

const optionsSchema = section({
  /** The path that the API is under, such as `/agent`. Leave it out where the host strips it, as Express does. */
  prefix: z
    .string()
    .regex(/^(\/[^/?#]+)*\/?$/, 'expected a path such as /agent')
    .default('')
    .transform((prefix) => prefix.replace(/\/$/, '')),
});

export type HandlerOptions = z.input<typeof optionsSchema>;

/** A `node:http` request listener. A request for none of its routes goes to `next`, or else gets 404. */
export interface Handler {
  (request: IncomingMessage, response: ServerResponse, next?: () => void): void;
  /** Ends its open responses, and answers 503 from then on. `engine.dispose()` does this too. */
  close(): Promise<void>;
}

export async function createHandler(served: Served, options: HandlerOptions): Promise<Handler> {
  const { prefix } = parseOrThrow(optionsSchema, options, 'INVALID_CONFIG', 'handler options');
  const { node } = served;
  const app = await createApp(served);
  const open = new Set<ServerResponse>();
  let isClosed = false;

  // The host chose where to listen, so only a request can tell. A Unix socket has no address.
  app.addHook(
    'onRequest',
    async ({ socket: { localAddress = 'localhost' }, routeOptions: { url } }, reply) => {
      try {
        checkKeyFor(localAddress, node.host.config.gateway);
      } catch (err) {
        sendError(reply, discloseAndLog(undefined, toErrorInfo(err), node.host.log, { err, url }));
        await reply;
      }
    },
  );
  app.addHook('preParsing', async ({ raw }, _reply, payload) => bodyReadByHost(raw) ?? payload);
  await app.ready();

  const handle = (request: IncomingMessage, response: ServerResponse, next?: () => void) => {
    const { url = '/' } = request;
    const path = url.startsWith(`${prefix}/`) && url.slice(prefix.length);
    if (next && !(path && app.findRoute({ method: methodOf(request), url: path }))) return next();
    if (!path) return refuse(response, errorInfo('NOT_FOUND', `The routes are under ${prefix}/.`));
    if (isClosed) return refuse(response, ENGINE_STOPPED);
    open.add(response);
    response.once('close', () => open.delete(response));
    request.url = path;
    app.routing(request, response);
  };
  const handler = Object.assign(handle, {
    async close() {
      isClosed = true;
      node.httpServers.delete(handler);
      await app.close();
      // Streams get a turn to say goodbye.
      await setImmediate();
      for (const response of open) if (!response.writableEnded) response.destroy();
    },
  });
  node.httpServers.add(handler);
  node.upkeep.resumeOrphans();
  return handler;
}

/** The host's hooks run first. The API then takes the raw request, so that it keeps its own parsers and limits. */
export function mountInFastify(scope: FastifyInstance, handler: Handler): void {
  const depth = scope.prefix.split('/').filter(Boolean).length;
  const prefix = new RegExp(`^(/[^/]*){${depth}}`);
  scope.removeAllContentTypeParsers();
  scope.addContentTypeParser('*', (_request, _payload, done) => done(null));
  scope.addHook('preClose', () => handler.close());
  scope.all('/*', ({ raw }, reply) => {
    for (const [name, value] of Object.entries(reply.getHeaders()))
      if (value !== undefined) reply.raw.setHeader(name, value);
    raw.url = raw.url?.replace(prefix, '');
    handler(raw, reply.hijack().raw);
  });
}

/** A preflight belongs to whoever has the route that it asks about. */
function methodOf({ method = 'GET', headers }: IncomingMessage): string {
  return (method === 'OPTIONS' && headers['access-control-request-method']) || method;
}

/** A body that middleware such as `express.json()` has consumed, as a stream again. */
function bodyReadByHost(request: IncomingMessage): Readable | undefined {
  if (!request.readableEnded) return undefined;
  const body = 'body' in request ? request.body : undefined;
  const bytes = Buffer.isBuffer(body)
    ? body
    : Buffer.from(typeof body === 'string' ? body : (JSON.stringify(body) ?? ''));
  // Fastify compares this, when it is set, with Content-Length.
  const receivedEncodedLength = Number(request.headers['content-length']) || undefined;
  return Object.assign(Readable.from([bytes], { objectMode: false }), { receivedEncodedLength });
}

function refuse(response: ServerResponse, error: ErrorInfo): void {
  const headers = { 'content-type': 'application/json', ...(error.retryable && { 'retry-after': '1' }) };
  response.writeHead(statusOf(error), headers).end(JSON.stringify({ error }));
}
