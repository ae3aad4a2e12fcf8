import { type IncomingMessage, request as plainRequest } from 'node:http';
import { request as secureRequest } from 'node:https';
import { unescape as percentDecode } from 'node:querystring';
import type { z } from 'zod';
import { webAccessSettings } from '../../config/settings/web.js';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { parseOrThrow } from '../../protocol/validation.js';
import { withTimeout } from '../../util/waiting.js';
import { readBody, textOf } from './body.js';
import { DestinationGuard, webUrl } from './guard.js';

/** The keys of `tools.web`, apart from `search`. */
export type WebBackendOptions = z.input<typeof webAccessSettings>;

export interface WebRequest {
  url: string;
  /** Default: GET. */
  method?: string;
  headers?: Record<string, string>;
  body?: string | Uint8Array;
  signal?: AbortSignal;
}

export interface WebResponse {
  /** Where the redirects ended, without any user name or password. */
  url: string;
  status: number;
  /** By lower-case name. */
  headers: Record<string, string>;
  /** The body, decompressed. */
  bytes: Uint8Array;
  /** The body in its charset, or undefined if it is binary. */
  text: string | undefined;
  /** The body was longer than `maxBytes`, and this is its start. */
  truncated: boolean;
}

interface Hop {
  url: URL;
  method: string;
  headers: Record<string, string>;
  body?: string | Uint8Array;
}

const REDIRECTS = [301, 302, 303, 307, 308];
const DEFAULT_HEADERS = { accept: '*/*', 'accept-encoding': 'gzip, br', 'user-agent': 'ganglion' };
/** These would change which site is asked, or where the request ends. */
const MANAGED_HEADERS = /^(host|connection|upgrade|content-length|transfer-encoding)$/;
/** Any other header may hold a credential, so only these follow a redirect to another origin. */
const PORTABLE_HEADERS = /^(accept(-encoding|-language)?|user-agent|content-type|range)$/;

const only = (headers: Record<string, string>, keep: (name: string) => boolean) =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => keep(name)));

/**
 * HTTP requests to addresses that a model or a user chose: public destinations only, within limits of time and size.
 *
 * @example
 * const { status, text } = await new WebBackend({ allowHosts: ['wiki.internal'] }).request({ url });
 */
export class WebBackend {
  readonly #settings: z.output<typeof webAccessSettings>;
  readonly #guard: DestinationGuard;

  constructor(options: WebBackendOptions = {}) {
    this.#settings = parseOrThrow(webAccessSettings, options, 'INVALID_CONFIG', 'WebBackend options');
    this.#guard = new DestinationGuard(this.#settings);
  }

  /**
   * Makes a request and follows its redirects. An error status is a response like any other.
   *
   * @throws `TOOL_INVALID_INPUT`, `TOOL_FORBIDDEN`, `TOOL_TIMEOUT` or `TOOL_FAILED`; or the signal's reason.
   */
  async request({
    url: address,
    method = 'GET',
    headers = {},
    body,
    signal,
  }: WebRequest): Promise<WebResponse> {
    const url = webUrl(address);
    const given = Object.fromEntries(
      Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value]),
    );
    const first: Hop = {
      url,
      method: method.toUpperCase(),
      headers: { ...DEFAULT_HEADERS, ...loginOf(url), ...only(given, (name) => !MANAGED_HEADERS.test(name)) },
      body,
    };
    const ms = this.#settings.timeoutMs;
    return withTimeout((limited) => this.#follow(first, limited), {
      ms,
      parent: signal,
      onTimeout: () =>
        new GanglionError(
          'TOOL_TIMEOUT',
          `${url.host} did not finish answering within ${ms} ms (timeoutMs).`,
        ),
    });
  }

  async #follow(first: Hop, signal: AbortSignal): Promise<WebResponse> {
    const { maxRedirects, maxBytes } = this.#settings;
    let hop = first;
    for (let redirects = 0; redirects <= maxRedirects; redirects++) {
      let response: IncomingMessage | undefined;
      try {
        response = await this.#send(hop, signal);
        const { statusCode: status = 0, headers } = response;
        if (REDIRECTS.includes(status) && headers.location) {
          hop = redirected(hop, status, headers.location);
          continue;
        }
        const { bytes, truncated } = await readBody(response, maxBytes);
        return {
          url: hop.url.origin + hop.url.pathname + hop.url.search,
          status,
          headers: Object.fromEntries(
            Object.entries(headers).map(([name, value]) => [name, [value].flat().join(', ')]),
          ),
          bytes,
          text: textOf(bytes, headers['content-type'] ?? ''),
          truncated,
        };
      } catch (cause) {
        signal.throwIfAborted();
        if (cause instanceof GanglionError) throw cause;
        const reasons = cause instanceof AggregateError ? cause.errors : [cause];
        const message = `The request to ${hop.url.host} failed: ${reasons.map(messageOf).join('; ')}.`;
        throw new GanglionError('TOOL_FAILED', message, { cause });
      } finally {
        response?.destroy();
      }
    }
    throw new GanglionError(
      'TOOL_FAILED',
      `${first.url.host} redirected more than ${maxRedirects} times (maxRedirects).`,
      { retryable: false },
    );
  }

  async #send({ url, method, headers, body }: Hop, signal: AbortSignal): Promise<IncomingMessage> {
    const destination = await this.#guard.admit(url);
    signal.throwIfAborted();
    const send = url.protocol === 'https:' ? secureRequest : plainRequest;
    const path = url.pathname + url.search;
    return new Promise((resolve, reject) => {
      // No shared agent: one of its pooled sockets could lead somewhere that this guard never judged.
      send({ ...destination, path, method, headers, signal, agent: false }, resolve)
        .on('error', reject)
        .end(body);
    });
  }
}

function loginOf({ username, password }: URL): Record<string, string> {
  if (!username && !password) return {};
  return {
    authorization: `Basic ${Buffer.from(percentDecode(`${username}:${password}`)).toString('base64')}`,
  };
}

function redirected(hop: Hop, status: number, location: string): Hop {
  // Node reads headers as Latin-1, and servers send paths in UTF-8.
  const url = webUrl(Buffer.from(location, 'latin1').toString(), hop.url);
  const headers = only(hop.headers, (name) => url.origin === hop.url.origin || PORTABLE_HEADERS.test(name));
  const becomesGet = status === 303 ? hop.method !== 'HEAD' : status < 303 && hop.method === 'POST';
  return becomesGet
    ? { url, method: 'GET', headers: only(headers, (name) => !name.startsWith('content-')) }
    : { ...hop, url, headers };
}
