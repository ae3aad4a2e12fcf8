import { readFile } from 'node:fs/promises';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { errorInfo } from '../protocol/errors.js';
import { packagePath } from '../util/own-package.js';
import { sendError } from './route.js';

const FILE_NAME = /^[\w-][\w.-]*\.(html|js|css|svg)$/;
const TYPES: Record<string, string> = {
  html: 'text/html',
  js: 'text/javascript',
  css: 'text/css',
  svg: 'image/svg+xml',
};
const POLICY =
  "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/** Serves the console's files. They hold no data, so they need no token. */
export function mountConsole(app: FastifyInstance): void {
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
