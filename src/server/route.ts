import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import type { z } from 'zod';
import type { EngineNode } from '../actors/node.js';
import { type ErrorCode, type ErrorInfo, GanglionError } from '../protocol/errors.js';
import type { Identity, TokenUse } from '../protocol/identity.js';
import { parseOrThrow } from '../protocol/validation.js';
import { discloseAndLog } from './disclosure.js';
import { asRequestError, headersOf, statusOf } from './errors.js';
import { noteSender } from './json-body.js';

const DEFAULT_BODY_LIMIT = 1024 * 1024;

/** What a route's handler is given. Every part has been checked. */
export interface Call<Params = unknown, Query = unknown, Body = unknown> {
  node: EngineNode;
  token: string;
  identity: Identity;
  params: Params;
  query: Query;
  body: Body;
  request: FastifyRequest;
  reply: FastifyReply;
  /** Aborts just before the server cuts its connections, so that a stream can say goodbye. */
  closing: AbortSignal;
}

/** One route, as data, so that the same schemas check requests and describe the API. */
export interface Route<Params = unknown, Query = unknown, Body = unknown> {
  method: 'GET' | 'POST' | 'DELETE';
  url: string;
  summary: string;
  /** What the caller's token must be good for. */
  use: TokenUse;
  params?: z.ZodType<Params>;
  query?: z.ZodType<Query>;
  body?: z.ZodType<Body>;
  /** The request headers that the handler reads, for the description alone. */
  headers?: z.ZodType;
  /** The JSON that it answers with. It describes the route, and is not checked on the way out. */
  response?: z.ZodType;
  /** The statuses that `response` comes with. Default: 200. */
  statuses?: number[];
  /** The `data` of each event, if it can answer with an `EventStream`. */
  events?: z.ZodType;
  /** The type of `response`. Default: `application/json`. */
  mediaType?: string;
  bodyLimit?: number;
  /** The code for a request that does not fit. Default: `INVALID_INPUT`. */
  invalid?: ErrorCode;
  /** Returns the JSON to send, unless it has begun an `EventStream`. */
  handle(call: Call<Params, Query, Body>): Promise<unknown>;
}

export type RouteDescription = Omit<Route, 'use' | 'handle'> & { use?: TokenUse };

/** A route that needs no token, and takes no input. */
export interface OpenRoute extends Pick<Route, 'method' | 'url' | 'summary' | 'response' | 'statuses'> {
  handle(reply: FastifyReply): Promise<unknown>;
}

/** Infers a handler's types from its route's schemas. */
export function route<Params, Query, Body>(definition: Route<Params, Query, Body>): Route {
  return definition;
}

/** Serves a route. The token is checked before the body is read. */
export function mount(app: FastifyInstance, node: EngineNode, definition: Route, closing: AbortSignal): void {
  const { method, url, use, bodyLimit = DEFAULT_BODY_LIMIT, invalid = 'INVALID_INPUT' } = definition;
  const callers = new WeakMap<FastifyRequest, { token: string; identity: Identity }>();
  const checked = (schema: z.ZodType | undefined, value: unknown, what: string) =>
    schema && parseOrThrow(schema, value, invalid, what);
  app.route({
    method,
    url,
    bodyLimit,
    async onRequest(request) {
      const token = bearerOf(request);
      const identity = await node.tokens.verify(token, use);
      callers.set(request, { token, identity });
      noteSender(request, identity);
    },
    async handler(request, reply) {
      const caller = callers.get(request);
      if (!caller) throw new GanglionError('UNAUTHORIZED', 'The request was not authenticated.');
      const params = checked(definition.params, request.params, 'path');
      const query = checked(definition.query, request.query, 'query');
      const body = checked(definition.body, request.body ?? {}, 'body');
      return definition.handle({ node, ...caller, params, query, body, request, reply, closing });
    },
    errorHandler(thrown, request, reply) {
      const error = asRequestError(thrown, invalid, bodyLimit).toJSON();
      sendError(
        reply,
        discloseAndLog(callers.get(request)?.identity, error, node.host.log, { err: thrown, url }),
      );
    },
  });
}

/** Serves a route that needs no token. Some load balancers probe with HEAD. */
export function mountOpen(app: FastifyInstance, { method, url, handle }: OpenRoute): void {
  app.route({
    method,
    url,
    exposeHeadRoute: true,
    handler: (_request, reply) => handle(reply.header('cache-control', 'no-store')),
  });
}

export function sendError(reply: FastifyReply, error: ErrorInfo): void {
  reply.status(statusOf(error)).headers(headersOf(error)).send({ error });
}

function bearerOf(request: FastifyRequest): string {
  const [, token] = /^Bearer +(\S+)$/i.exec(request.headers.authorization ?? '') ?? [];
  if (token) return token;
  throw new GanglionError(
    'UNAUTHORIZED',
    'No token was sent. Add the header "Authorization: Bearer <token>".',
  );
}
