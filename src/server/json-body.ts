import { isAscii, isUtf8, transcode } from 'node:buffer';
import type { FastifyInstance, FastifyRequest } from 'fastify';
import { messageOf } from '../protocol/errors.js';
import { parseExactly } from '../protocol/exact-numbers.js';
import type { Identity } from '../protocol/identity.js';
import { checkJsonText, MAX_JSON_VALUES, maxValuesOf } from '../protocol/json-limits.js';
import { decodeText, encodingOf, parseExactJson, parseJsonText } from '../util/text-file.js';
import { ownerKeyOf } from '../util/turns.js';
import { deferred } from '../util/waiting.js';
import { roomForBodies } from './body-room.js';
import { withoutDeepParts } from './deep-frames.js';

/** A task's input and output are passed on unread. Every other body is read closely, which costs far more. */
const MAX_BODY_VALUES = 500_000;
const CARRIES_TASKS = /\/(tasks|neuron\/(ack|progress|heartbeat))$/;
const SUBMITS_TASK = /\/tasks$/;
const REPORTS_WORK = /\/neuron\/(ack|progress)$/;
/** A smaller body is parsed at once. */
const LARGE_BODY_BYTES = 64 * 1024;

/** What to call when a request with a large body has been answered. */
const answers = new WeakMap<FastifyRequest, () => void>();

const senders = new WeakMap<FastifyRequest, Identity>();

/** Says whose request this is, before its body is read, so that one owner's large bodies do not hold up another's. */
export function noteSender(request: FastifyRequest, identity: Identity): void {
  senders.set(request, identity);
}

/** A body that is not JSON. Each route reports it under its own code. */
export class UnreadableBody extends Error {}

/**
 * Takes JSON bodies alone. Fastify's own parser would replace bytes that are not UTF-8, and refuse the empty body
 * of a client that sets Content-Type on every request. `__proto__` is a key like any other: nothing merges bodies.
 */
export function acceptJson(app: FastifyInstance): void {
  app.addHook('onResponse', (request, _reply, done) => {
    answers.get(request)?.();
    done();
  });
  accept(app, 'application/json', (bytes) => decodeText(bytes, 'The body'));
}

/** For the provider routes. Ollama takes JSON under any content type and mends its bytes, and scripts count on that. */
export function acceptAnyAsJson(app: FastifyInstance): void {
  accept(app, '*', (bytes) => new TextDecoder().decode(bytes));
}

function accept(app: FastifyInstance, type: string, decode: (bytes: Buffer) => string): void {
  app.removeAllContentTypeParsers();
  app.addContentTypeParser(type, { parseAs: 'buffer' }, async (request: FastifyRequest, bytes: Buffer) => {
    // A request for no route has had no token checked.
    if (bytes.length === 0 || request.is404) return undefined;
    const route = request.routeOptions.url ?? '';
    const sender = senders.get(request);
    const maxValues = maxValuesOf(sender, CARRIES_TASKS.test(route) ? MAX_JSON_VALUES : MAX_BODY_VALUES);
    const read = () => {
      const whole = readable(() => outsideHeap(bytes) ?? decode(bytes));
      const text = route.includes('/neuron/') ? withoutDeepParts(whole) : whole;
      const values = checkJsonText(text, 'The body', maxValues);
      return { text, values, build: () => readable(() => parse(text, route)) };
    };
    if (bytes.length < LARGE_BODY_BYTES) return read().build();
    const answered = deferred();
    answers.set(request, answered.resolve);
    return roomForBodies.admit(sender ? ownerKeyOf(sender) : '', bytes.length, answered.promise, read);
  });
}

/** The text of a large body in plain UTF-8. Node keeps a string that is made this way out of the JavaScript heap. */
function outsideHeap(bytes: Buffer): string | undefined {
  if (bytes.length < LARGE_BODY_BYTES || encodingOf(bytes) !== 'utf-8') return undefined;
  if (isAscii(bytes)) return bytes.toString('latin1');
  if (!isUtf8(bytes)) return undefined;
  return transcode(bytes, 'utf8', 'utf16le')
    .toString('utf16le')
    .replace(/^\uFEFF+/, '');
}

function readable<T>(work: () => T): T {
  try {
    return work();
  } catch (cause) {
    throw new UnreadableBody(messageOf(cause), { cause });
  }
}

/** A task's input with an integer that would be rounded is refused. Work that is done keeps the digits, as a string. */
function parse(text: string, route: string): unknown {
  if (SUBMITS_TASK.test(route)) return parseExactJson(text, 'The body');
  return parseJsonText(text, 'The body', REPORTS_WORK.test(route) ? parseExactly : JSON.parse);
}
