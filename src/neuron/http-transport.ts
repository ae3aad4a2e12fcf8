import { createParser } from 'eventsource-parser';
import { z } from 'zod';
import { backoffMs, withJitter } from '../protocol/backoff.js';
import { type ErrorCode, errorInfoSchema, GanglionError, messageOf } from '../protocol/errors.js';
import {
  type ClientFrame,
  type PostPath,
  SERVER_FRAME_TYPES,
  serverFrameSchema,
} from '../protocol/frames.js';
import { encodeId } from '../protocol/ids.js';
import { type Logger, silentLogger } from '../protocol/logger.js';
import { isRecord, parseOrThrow } from '../protocol/validation.js';
import { withoutCredentials } from '../util/address.js';
import { untilAborted, withTimeout } from '../util/waiting.js';
import {
  type AuthCallback,
  INITIAL_RECONNECT_DELAY_MS,
  MAX_RECONNECT_DELAY_MS,
  type ReconnectOptions,
  type Transport,
  type TransportCallbacks,
} from './transport.js';

/** The gateway writes at least every 15 s, so this much silence means a dead stream. */
const STREAM_SILENCE_MS = 45_000;
const POST_TIMEOUT_MS = 60_000;
const HEARTBEAT_TIMEOUT_MS = 10_000;

const CODE_OF_STATUS: Record<number, ErrorCode> = {
  400: 'INVALID_FRAME',
  401: 'UNAUTHORIZED',
  403: 'FORBIDDEN',
  413: 'PAYLOAD_TOO_LARGE',
};
/** From a remote gateway these will pass, whereas the neuron takes them as final when they are its own process's. */
const GATEWAY_OUTAGES: ErrorCode[] = ['BUS_UNAVAILABLE', 'ENGINE_STOPPED'];
const errorBodySchema = z.object({ error: errorInfoSchema });

export interface HttpTransportOptions extends ReconnectOptions {
  /** Such as `https://agents.example.com`. */
  gatewayUrl: string;
  neuronId: string;
  /** Called for every request, and once more after a 401. */
  auth: AuthCallback;
  logger?: Logger;
  /** Default: the global `fetch`. */
  fetch?: typeof fetch;
}

/** Server-sent events down and POSTs up, which pass through proxies and work in a browser. */
export class HttpTransport implements Transport {
  readonly reconnect: ReconnectOptions;
  readonly #base: string;
  #callbacks: TransportCallbacks = {};
  #stream: AbortController | undefined;
  #connected = false;
  #nextTry: ReturnType<typeof setTimeout> | undefined;
  #stops = 0;

  constructor(private readonly options: HttpTransportOptions) {
    const { gatewayUrl, auth, initialReconnectDelayMs, maxReconnectDelayMs } = options;
    if (!/^(https?:\/\/|\/)/i.test(gatewayUrl) || typeof auth !== 'function') {
      throw new GanglionError(
        'INVALID_CONFIG',
        'A neuron needs a gatewayUrl such as "https://host" and an auth function, or a transport.',
      );
    }
    this.#base = gatewayUrl.replace(/\/+$/, '');
    this.reconnect = { initialReconnectDelayMs, maxReconnectDelayMs };
  }

  subscribe(callbacks: TransportCallbacks): void {
    this.#callbacks = callbacks;
  }

  async start(): Promise<void> {
    if (this.#stream) return;
    const stream = new AbortController();
    this.#stream = stream;
    const silence = new Watchdog(() => stream.abort(new Error(`nothing came for ${STREAM_SILENCE_MS} ms`)));
    try {
      const path = `/neuron/events?${neuronQuery(this.options.neuronId)}`;
      const opening = this.#request(path, { signal: stream.signal }, { accept: 'text/event-stream' });
      // `auth` takes no signal, and may hang.
      const { body, headers } = await untilAborted(opening, stream.signal);
      stream.signal.throwIfAborted();
      if (!body || headers.get('content-type')?.includes('text/html'))
        throw this.#unavailable('what answered sent no event stream');
      this.#connected = true;
      this.#callbacks.onOpen?.();
      void this.#read(body, silence).then((reason) => this.#ended(stream, reason));
    } catch (error) {
      silence.stop();
      stream.abort();
      if (this.#stream === stream) this.#stream = undefined;
      throw error;
    }
  }

  async stop(): Promise<void> {
    this.#stops++;
    clearTimeout(this.#nextTry);
    this.#stream?.abort();
    this.#stream = undefined;
    this.#connected = false;
  }

  isConnected(): boolean {
    return this.#connected;
  }

  post(path: PostPath, frame: ClientFrame): Promise<unknown> {
    const send = async (signal: AbortSignal) => {
      const init = { method: 'POST', body: JSON.stringify(frame), signal };
      const response = await this.#request(path, init, { 'content-type': 'application/json' });
      return response.json().catch(() => undefined);
    };
    const ms = frame.type === 'heartbeat' ? HEARTBEAT_TIMEOUT_MS : POST_TIMEOUT_MS;
    return withTimeout(send, { ms, onTimeout: () => this.#unavailable(`no answer in ${ms} ms`) });
  }

  async #request(
    path: string,
    init: RequestInit,
    headers: Record<string, string>,
    retried = false,
  ): Promise<Response> {
    const { auth, fetch: send = fetch } = this.options;
    const authorization = `Bearer ${await auth()}`;
    const response = await send(`${this.#base}${path}`, {
      ...init,
      headers: { ...headers, authorization },
    }).catch((error: unknown) => {
      throw this.#unavailable(messageOf(error instanceof Error ? (error.cause ?? error) : error));
    });
    if (response.ok) return response;
    const body = errorBodySchema.safeParse(await response.json().catch(() => undefined)).data;
    if (response.status === 401 && !retried) return this.#request(path, init, headers, true);
    const {
      code = CODE_OF_STATUS[response.status] ?? 'GATEWAY_UNAVAILABLE',
      message = `${path} was refused.`,
      details,
    } = body?.error ?? {};
    const { status } = response;
    throw new GanglionError(
      GATEWAY_OUTAGES.includes(code) ? 'GATEWAY_UNAVAILABLE' : code,
      `${message} (HTTP ${status})`,
      {
        retryable: status >= 500 || undefined,
        details: { ...details, status },
      },
    );
  }

  /** @returns why the stream ended. */
  async #read(body: ReadableStream<Uint8Array>, silence: Watchdog): Promise<string> {
    const parser = createParser({ onEvent: ({ data }) => this.#receive(data) });
    const decoder = new TextDecoder();
    const reader = body.getReader();
    try {
      for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
        silence.restart();
        parser.feed(decoder.decode(chunk.value, { stream: true }));
      }
      return 'the gateway ended the stream';
    } catch (error) {
      return `the stream broke: ${messageOf(error)}`;
    } finally {
      silence.stop();
    }
  }

  #receive(data: string): void {
    try {
      const raw: unknown = JSON.parse(data);
      // A later gateway may send types that this version does not know.
      if (isRecord(raw) && !SERVER_FRAME_TYPES.some((type) => type === raw.type)) return;
      this.#callbacks.onFrame?.(
        parseOrThrow(serverFrameSchema, raw, 'INVALID_FRAME', 'frame from the gateway'),
      );
    } catch (error) {
      const err = GanglionError.from(error, 'INVALID_FRAME');
      (this.options.logger ?? silentLogger).warn({ err }, 'dropped a frame that could not be read');
      this.#callbacks.onError?.(err);
    }
  }

  #ended(stream: AbortController, reason: string): void {
    if (this.#stream !== stream) return;
    this.#stream = undefined;
    this.#connected = false;
    const stops = this.#stops;
    this.#callbacks.onClose?.(reason);
    if (!this.#callbacks.restartsTransport) this.#reopen(stops, 1, reason);
  }

  /** Opens the stream again with backoff, unless it has been stopped since it had counted `stops`. */
  #reopen(stops: number, attempt: number, reason: string): void {
    if (stops !== this.#stops) return;
    const {
      initialReconnectDelayMs = INITIAL_RECONNECT_DELAY_MS,
      maxReconnectDelayMs = MAX_RECONNECT_DELAY_MS,
    } = this.reconnect;
    const delayMs = withJitter(backoffMs(attempt, initialReconnectDelayMs, maxReconnectDelayMs));
    this.#nextTry = setTimeout(() => {
      this.start().catch((error: unknown) => this.#reopen(stops, attempt + 1, messageOf(error)));
    }, delayMs);
    this.#callbacks.onReconnecting?.({ attempt, delayMs, reason });
  }

  #unavailable(why: string): GanglionError {
    return new GanglionError(
      'GATEWAY_UNAVAILABLE',
      `Cannot reach the gateway at ${withoutCredentials(this.#base)} (${why}). Check gatewayUrl.`,
    );
  }
}

function neuronQuery(neuronId: string): string {
  const query = new URLSearchParams({ neuronId });
  // A URL cannot hold half of a surrogate pair, so such an id goes in our own encoding.
  return query.get('neuronId') === neuronId ? `${query}` : `encodedNeuronId=${encodeId(neuronId)}`;
}

class Watchdog {
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(private readonly onSilence: () => void) {
    this.restart();
  }

  restart(): void {
    this.stop();
    this.#timer = setTimeout(this.onSilence, STREAM_SILENCE_MS);
  }

  stop(): void {
    clearTimeout(this.#timer);
  }
}
