import { readFile } from 'node:fs/promises';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { z } from 'zod';
import type { EngineNode } from '../actors/node.js';
import { errorInfo } from '../protocol/errors.js';
import { parseOrThrow } from '../protocol/validation.js';
import { packagePath } from '../util/own-package.js';
import { discloseAndLog } from './disclosure.js';
import { asRequestError } from './errors.js';
import { sendError } from './route.js';

const MAX_SIGN_IN_BYTES = 1024;
const signInSchema = z.object({ code: z.string() });

const FILE_NAME = /^[\w-][\w.-]*\.(html|js|css|svg)$/;
const TYPES: Record<string, string> = {
  html: 'text/html',
  js: 'text/javascript',
  css: 'text/css',
  svg: 'image/svg+xml',
};
const POLICY =
  "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/** Serves the console's files, which hold no data and so need no token, and exchanges a link's code for one. */
export function mountConsole(app: FastifyInstance, node: EngineNode): void {
  app.route({
    method: 'POST',
    url: '/console/sign-in',
    bodyLimit: MAX_SIGN_IN_BYTES,
    async handler({ body }, reply) {
      const { code } = parseOrThrow(signInSchema, body, 'INVALID_INPUT', 'body');
      reply.header('cache-control', 'no-store');
      return { token: await node.signInCodes.redeem(code) };
    },
    errorHandler(err, { routeOptions: { url } }, reply) {
      const error = asRequestError(err, 'INVALID_INPUT', MAX_SIGN_IN_BYTES).toJSON();
      sendError(reply, discloseAndLog(undefined, error, node.host.log, { err, url }));
    },
  });
  app.get('/console', (_, reply) => reply.redirect('console/'));
  app.get<{ Params: { file: string } }>('/console/:file', ({ params }, reply) =>
    send(reply, params.file || 'index.html'),
  );
}

async function send(reply: FastifyReply, name: string): Promise<unknown> {
  const type = TYPES[FILE_NAME.exec(name)?.[1] ?? ''];
  const content = type && (await readFile(packagePath('dist/console', name)).catch(() => undefined));
  if (!content) return sendError(reply, errorInfo('NOT_FOUND', `The console has no file "${name}".`));
  return reply
    .headers({
      'content-type': `${type}; charset=utf-8`,
      'content-security-policy': POLICY,
      'x-content-type-options': 'nosniff',
      // Every other file has a hash of its content in its name.
      'cache-control': name === 'index.html' ? 'no-cache' : 'max-age=31536000, immutable',
    })
    .send(content);
}
