import type { FastifyInstance, FastifyRequest } from 'fastify';
import { messageOf } from '../protocol/errors.js';
import { decodeText, parseJsonText } from '../protocol/text-file.js';

/** A body that is not JSON. Each route reports it under its own code. */
export class UnreadableBody extends Error {}

/**
 * Takes JSON bodies alone. Fastify's own parser would replace bytes that are not UTF-8, and refuse the empty body
 * of a client that sets Content-Type on every request. `__proto__` is a key like any other: nothing merges bodies.
 */
export function acceptJson(app: FastifyInstance): void {
  app.removeAllContentTypeParsers();
  app.addContentTypeParser(
    'application/json',
    { parseAs: 'buffer' },
    async (_request: FastifyRequest, bytes: Buffer): Promise<unknown> => {
      try {
        return bytes.length === 0 ? undefined : parseJsonText(decodeText(bytes, 'The body'), 'The body');
      } catch (cause) {
        throw new UnreadableBody(messageOf(cause), { cause });
      }
    },
  );
}
