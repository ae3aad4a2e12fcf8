import type { FastifyInstance, FastifyRequest } from 'fastify';
import { messageOf } from '../protocol/errors.js';
import { parseExactly } from '../protocol/exact-numbers.js';
import { decodeText, parseExactJson, parseJsonText } from '../util/text-file.js';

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
    async (request: FastifyRequest, bytes: Buffer): Promise<unknown> => {
      try {
        return bytes.length === 0
          ? undefined
          : parse(decodeText(bytes, 'The body'), request.routeOptions.url ?? '');
      } catch (cause) {
        throw new UnreadableBody(messageOf(cause), { cause });
      }
    },
  );
}

/** A task's input with an integer that would be rounded is refused. Work that is done keeps the digits, as a string. */
function parse(text: string, route: string): unknown {
  if (route.endsWith('/tasks')) return parseExactJson(text, 'The body');
  return parseJsonText(text, 'The body', /\/neuron\/(ack|progress)$/.test(route) ? parseExactly : JSON.parse);
}
