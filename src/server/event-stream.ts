import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import type { FastifyReply } from 'fastify';

const KEEP_ALIVE_MS = 15_000;
/** A reader that takes this long over what was written already is cut off by {@link EventStream.drained}. */
const STALL_MS = 60_000;
/** A reader that falls this far behind is cut off. */
const MAX_BACKLOG_BYTES = 256 * 1024 * 1024;

/** A response of server-sent events that proxies neither hold back nor cut for being quiet. */
export class EventStream {
  readonly #response: ServerResponse;
  readonly #closed = new AbortController();

  constructor(
    reply: FastifyReply,
    private readonly maxBacklogBytes = MAX_BACKLOG_BYTES,
  ) {
    this.#response = reply.hijack().raw;
    for (const [name, value] of Object.entries(reply.getHeaders()))
      if (value !== undefined) this.#response.setHeader(name, value);
    this.#response.writeHead(200, {
      'content-type': 'text/event-stream; charset=utf-8',
      'cache-control': 'no-cache, no-transform',
      'x-accel-buffering': 'no',
    });
    this.#write(': open\n\n');
    const keepAlive = setInterval(() => this.#write(': keep-alive\n\n'), KEEP_ALIVE_MS).unref();
    this.signal.addEventListener('abort', () => clearInterval(keepAlive));
    if (this.#response.destroyed) this.#closed.abort();
    else this.#response.once('close', () => this.#closed.abort());
  }

  /** Aborts when either side has closed the stream. */
  get signal(): AbortSignal {
    return this.#closed.signal;
  }

  /** Sends `event` as JSON, named by its `type`. */
  send<Event extends { type: string }>(event: Event, id?: string): void {
    this.#write(
      `${id === undefined ? '' : `id: ${id}\n`}event: ${event.type}\ndata: ${JSON.stringify(event)}\n\n`,
    );
  }

  /** Resolves once the reader has caught up, or is gone. A writer that waits for this buffers next to nothing. */
  async drained(): Promise<void> {
    if (!this.#response.writableNeedDrain || this.signal.aborted) return;
    const stalled = setTimeout(() => this.#response.destroy(), STALL_MS).unref();
    await once(this.#response, 'drain', { signal: this.signal }).catch(() => {});
    clearTimeout(stalled);
  }

  /** A reader that has stalled does not keep the connection. */
  end(): void {
    if (this.#response.writableEnded || this.signal.aborted) return;
    const stalled = setTimeout(() => this.#response.destroy(), STALL_MS).unref();
    this.signal.addEventListener('abort', () => clearTimeout(stalled));
    this.#response.end();
  }

  #write(text: string): void {
    if (this.#response.writableEnded || this.#response.destroyed) return;
    if (this.#response.writableLength > this.maxBacklogBytes) this.#response.destroy();
    else this.#response.write(text);
  }
}
