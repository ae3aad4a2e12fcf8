import { GanglionError, messageOf } from '../../protocol/errors.js';
import type { Session, SessionOptions } from './session.js';

/** A server's current session. One that has ended is replaced when it is next needed. */
export class Connection {
  readonly #closed = new AbortController();
  /** The current session, and earlier ones until they have closed. */
  readonly #sessions = new Set<Session>();
  #current: Session | undefined;
  #opening: Promise<Session> | undefined;

  constructor(private readonly options: SessionOptions) {}

  /** Callers that come at once share one attempt. */
  async session(): Promise<Session> {
    this.#closed.signal.throwIfAborted();
    if (this.#current?.isOpen) return this.#current;
    this.#opening ??= this.#open().finally(() => {
      this.#opening = undefined;
    });
    return this.#opening;
  }

  async close(): Promise<void> {
    const { serverId } = this.options;
    this.#closed.abort(new GanglionError('CANCELLED', `The MCP server "${serverId}" was disconnected.`));
    await this.#opening?.catch(() => {});
    await Promise.all([...this.#sessions].map((session) => session.close()));
  }

  async #open(): Promise<Session> {
    const { serverId, settings } = this.options;
    const { Session } = await import('./session.js');
    const ms = settings.connectTimeoutMs;
    const timeout = new AbortController();
    const timer = setTimeout(
      () => timeout.abort(new Error(`it did not answer within connectTimeoutMs (${ms} ms)`)),
      ms,
    );
    try {
      const session = await Session.open(
        this.options,
        AbortSignal.any([timeout.signal, this.#closed.signal]),
      );
      this.#sessions.add(session);
      void session.closed.then(() => this.#sessions.delete(session));
      this.#current = session;
      return session;
    } catch (cause) {
      this.#closed.signal.throwIfAborted();
      const message = `Could not connect to the MCP server "${serverId}": ${messageOf(cause)}`;
      throw new GanglionError('TOOL_FAILED', message, { cause });
    } finally {
      clearTimeout(timer);
    }
  }
}
