import type { request as httpRequest, IncomingMessage } from 'node:http';
import { createRequire } from 'node:module';
import type { Readable } from 'node:stream';
import { hasCode } from '../protocol/errors.js';

const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_ERROR_BYTES = 1024 * 1024;

const require = createRequire(import.meta.url);

/** The first mention of `Response` makes Node load undici, so that waits for the first request. */
let light: typeof import('./light-response.js') | undefined;

/** Reads a body a network chunk at a time, without web streams where it can. */
export function chunksOf(response: Response): { read(): Promise<Uint8Array | undefined>; cancel(): void } {
  if (light && response instanceof light.LightResponse)
    return { read: () => response.read(), cancel: () => response.cancel() };
  const reader = response.body?.getReader();
  return {
    read: async () => (await reader?.read())?.value,
    cancel: () => void reader?.cancel().catch(() => {}),
  };
}

/**
 * A `fetch` for the SDKs' JSON requests, on `node:http` and its global agents, at a fraction of the cost.
 * It goes past a replaced `fetch` or dispatcher, so a provider must ask for it with `httpClient`.
 * Redirects and bodies that are not text are left to the global `fetch`.
 */
export const lightFetch: typeof fetch = async (input, init = {}) => {
  const { body, method = 'GET', signal } = init;
  const isPlain =
    !(input instanceof Request) && (typeof body === 'string' || !body) && !('dispatcher' in init);
  if (!isPlain) return fetch(input, init);

  light ??= await import('./light-response.js');
  const given = init.headers instanceof Headers ? init.headers : new Headers(init.headers);
  const incoming = await send(new URL(input), method, Object.fromEntries(given), body ?? undefined, signal);
  const { statusCode: status = 0, statusMessage: statusText } = incoming;
  if (REDIRECTS.includes(status)) {
    incoming.resume();
    return fetch(input, init);
  }
  const headers = Object.entries(incoming.headers).map(([name, value]): [string, string] => [
    name,
    String(value),
  ]);
  const source = decoded(incoming);
  if (status >= 200 && status < 204) return new light.LightResponse(source, { status, statusText, headers });
  return new Response((await textOf(source)) || null, { status, statusText, headers });
};

function send(
  url: URL,
  method: string,
  headers: Record<string, string>,
  body: string | undefined,
  signal?: AbortSignal | null,
): Promise<IncomingMessage> {
  const open: typeof httpRequest = require(url.protocol === 'https:' ? 'node:https' : 'node:http').request;
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    let answered = false;
    const request = open(url, { method, headers }, (incoming) => {
      answered = true;
      resolve(incoming);
    });
    const abort = () => {
      reject(signal?.reason);
      // Not with the reason: once a response has arrived whole, Node raises it on a socket that no one listens to.
      request.destroy();
    };
    signal?.addEventListener('abort', abort, { once: true });
    request.on('close', () => signal?.removeEventListener('abort', abort));
    request.on('error', (error) => {
      if (signal?.aborted) return;
      // The server closed a kept-alive connection just as it was taken up again.
      if (!answered && request.reusedSocket && hasCode(error, 'ECONNRESET'))
        resolve(send(url, method, headers, body, signal));
      else reject(error);
    });
    request.end(body);
  });
}

/** No compression is asked for, but some gateways apply it regardless. */
function decoded(incoming: IncomingMessage): Readable {
  const encoding = incoming.headers['content-encoding'];
  if (encoding !== 'gzip' && encoding !== 'deflate' && encoding !== 'br') return incoming;
  const zlib: typeof import('node:zlib') = require('node:zlib');
  const { pipeline }: typeof import('node:stream') = require('node:stream');
  return pipeline(incoming, encoding === 'br' ? zlib.createBrotliDecompress() : zlib.createUnzip(), () => {});
}

async function textOf(source: Readable): Promise<string> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of source) {
    chunks.push(chunk);
    size += chunk.length;
    if (size > MAX_ERROR_BYTES) break;
  }
  return Buffer.concat(chunks).toString();
}
