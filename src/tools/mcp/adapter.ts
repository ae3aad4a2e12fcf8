import {
  type McpServerConfig,
  type McpServerSettings,
  mcpServerSettings,
} from '../../config/settings/mcp.js';
import type { ToolDescriptor } from '../../protocol/descriptors.js';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import type { Progress } from '../../protocol/frames.js';
import { type Logger, silentLogger } from '../../protocol/logger.js';
import { quotable } from '../../protocol/text.js';
import type { Tool, ToolContent } from '../../protocol/tool.js';
import { MAX_TIMER_MS, parseOrThrow } from '../../protocol/validation.js';
import { pacer } from '../../util/pause.js';
import { untilAborted, withTimeout } from '../../util/waiting.js';
import { checkSchema } from '../schema-checks.js';
import { Connection } from './connection.js';
import { resultOf } from './results.js';
import type { Session } from './session.js';
import { descriptorOf, isAllowed, type ListedTool, limitsOf, listedToolSchema, namespaced } from './tools.js';

/** The keys of an `mcpServers` entry, and a few more. */
export type McpAdapterOptions = McpServerConfig & {
  /** Prefixes the names of its tools. Default: `mcp`. */
  serverId?: string;
  /** Another name for `timeoutMs`. */
  defaultTimeoutMs?: number;
  /** Hears of tools that are left out. Default: stderr. */
  logger?: Logger;
};

export interface McpCallOptions {
  /** Aborting it tells the server to stop. */
  signal?: AbortSignal;
  progress?(update: Progress): void;
}

/** A server's tool, ready for `registry.register`. The main fields of its descriptor are repeated on it. */
export interface McpTool
  extends Tool,
    Pick<
      ToolDescriptor,
      | 'kind'
      | 'name'
      | 'description'
      | 'inputSchema'
      | 'sideEffect'
      | 'idempotent'
      | 'requiresApproval'
      | 'timeout'
    > {
  /** The server's own name for it. */
  originalName: string;
  execute(input: Record<string, unknown>, options?: McpCallOptions): Promise<string | ToolContent>;
}

/** Warnings on stderr, for callers that have no logger of their own. */
export const stderrLogger: Logger = {
  ...silentLogger,
  warn: (_meta, message) => void process.stderr.write(`${message}\n`),
};

/**
 * A client of one MCP server, on whichever transport its options imply. The SDK loads on `connect`.
 *
 * @example
 * const adapter = new McpToolAdapter({ serverId: 'kb', url: 'https://mcp.example.com/mcp' });
 * await adapter.connect();
 * for (const tool of await adapter.listTools()) await engine.registry.register(tool);
 */
export class McpToolAdapter {
  readonly serverId: string;
  readonly #config: McpServerConfig;
  readonly #log: Logger;
  readonly #listeners = new Set<() => unknown>();
  #link: { connection: Connection; settings: McpServerSettings } | undefined;
  #listed = new Map<string, ListedTool>();
  #listedOn: Session | undefined;
  /** Settles when the listeners have dealt with every change so far. */
  #notified: Promise<unknown> = Promise.resolve();
  #isNoticeQueued = false;

  constructor({ serverId = 'mcp', defaultTimeoutMs, logger = stderrLogger, ...config }: McpAdapterOptions) {
    this.serverId = serverId;
    this.#config = { ...config, timeoutMs: config.timeoutMs ?? defaultTimeoutMs };
    this.#log = logger;
  }

  /** Starts or reaches the server. `url` takes the place of the one in the options; a stdio server ignores it. */
  async connect(url?: string): Promise<void> {
    if (!this.#link) {
      const { serverId } = this;
      const config = url && !this.#config.command ? { ...this.#config, url } : this.#config;
      const settings = parseOrThrow(mcpServerSettings, config, 'INVALID_CONFIG', `MCP server "${serverId}"`);
      if (settings.disabled)
        throw new GanglionError(
          'INVALID_CONFIG',
          `The MCP server "${serverId}" is disabled. Remove "disabled".`,
        );
      const onToolsChanged = () => this.#notify();
      this.#link = {
        settings,
        connection: new Connection({ serverId, settings, log: this.#log, onToolsChanged }),
      };
    }
    const link = this.#link;
    await link.connection.session().catch((error: unknown) => {
      if (this.#link === link) this.#link = undefined;
      throw error;
    });
  }

  /** Ends the session, and a server that it started with all of that server's children. It can connect again. */
  async disconnect(): Promise<void> {
    const link = this.#link;
    this.#link = undefined;
    await link?.connection.close();
  }

  /** The tools that the allow and deny lists let through. One that is malformed is logged and left out. */
  async listTools(): Promise<McpTool[]> {
    const { serverId } = this;
    const { settings } = this.#linked();
    const ms = settings.connectTimeoutMs;
    const what = `Listing the tools of the MCP server "${serverId}"`;
    const entries = await withTimeout(
      (signal) =>
        this.#request(what, true, signal, (session) => {
          this.#listedOn = session;
          return session.listTools({ signal, timeout: MAX_TIMER_MS });
        }),
      {
        ms,
        onTimeout: () => new GanglionError('TOOL_TIMEOUT', `${what} took over connectTimeoutMs (${ms} ms).`),
      },
    );
    const listed = new Map<string, ListedTool>();
    const pause = pacer();
    for (const entry of entries) {
      await pause();
      let name = 'A tool';
      try {
        const tool = parseOrThrow(listedToolSchema, entry, 'INVALID_DESCRIPTOR', 'tool');
        name = `The tool ${JSON.stringify(quotable(tool.name))}`;
        if (!isAllowed(serverId, settings, tool.name)) continue;
        if (tool.inputSchema) await checkSchema(tool.inputSchema, `mcp:${serverId}`);
        listed.set(tool.name, tool);
      } catch (error) {
        this.#log.warn(
          { server: serverId },
          `${name} of the MCP server "${serverId}" is left out: ${quotable(messageOf(error), 1_000)}`,
        );
      }
    }
    this.#listed = listed;
    return [...listed.values()].map((tool) => {
      const descriptor = descriptorOf(serverId, settings, tool);
      const execute: McpTool['execute'] = (input, options) => this.#call(tool, input, options);
      return { ...descriptor, descriptor, originalName: tool.name, execute };
    });
  }

  /**
   * Calls a tool by its name, with or without the prefix. It passes no gate, so nothing asks for approval.
   * @returns its text, or a `ToolContent` if it has images or files. @throws if the server reports an error.
   */
  executeTool(name: string, input: Record<string, unknown> = {}, options?: McpCallOptions) {
    const prefix = namespaced(this.serverId, '');
    const own = name.startsWith(prefix) && !this.#listed.has(name) ? name.slice(prefix.length) : name;
    return this.#call(this.#listed.get(own) ?? { name: own }, input, options);
  }

  /**
   * Calls `listener` when the server says that its tools changed, or has restarted. A call that caused the change
   * returns only after the listener has finished, so the listener must not wait for a call of its own.
   * @returns a function that removes it.
   */
  onToolsChanged(listener: () => unknown): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  async #call(
    tool: ListedTool,
    input: Record<string, unknown>,
    { signal: parent, progress }: McpCallOptions = {},
  ): Promise<string | ToolContent> {
    const { settings } = this.#linked();
    const { name, idempotent } = descriptorOf(this.serverId, settings, tool);
    if (!isAllowed(this.serverId, settings, tool.name))
      throw new GanglionError('TOOL_FORBIDDEN', `${name} was not run: allowTools or denyTools rules it out.`);
    const { silenceMs, totalMs } = limitsOf(settings, tool.name);
    const send = (session: Session, signal: AbortSignal) =>
      session.callTool(tool.name, input, tool.execution?.taskSupport === 'required', {
        signal,
        timeout: silenceMs,
        resetTimeoutOnProgress: true,
        // Without this the server is not asked for progress, and nothing would reset the timeout.
        onprogress: ({ progress: done, total, message }) =>
          progress?.({ message, ...(total && { percent: (100 * done) / total }) }),
      });
    const onTimeout = () =>
      new GanglionError(
        'TOOL_TIMEOUT',
        `${name} did not finish within ${totalMs} ms.${doubtUnless(idempotent)}`,
      );
    const result = await withTimeout(
      (signal) =>
        this.#request(name, idempotent, signal, (session) => {
          this.#noticeRestart(session);
          return send(session, signal);
        }),
      { ms: totalMs, parent, onTimeout },
    );
    await this.#notified;
    return resultOf(result);
  }

  /** A request is sent again only if the server refused its session, since then it has not run. */
  async #request<T>(
    what: string,
    idempotent: boolean,
    signal: AbortSignal,
    send: (session: Session) => Promise<T>,
    isRetry = false,
  ): Promise<T> {
    const session = await untilAborted(this.#linked().connection.session(), signal);
    try {
      return await send(session);
    } catch (cause) {
      signal.throwIfAborted();
      const fault = session.faultOf(cause);
      if (fault === 'expired' && !isRetry) return this.#request(what, idempotent, signal, send, true);
      const doubt = doubtUnless(idempotent);
      if (fault === 'silent') {
        const message = `${what} timed out: it gave no result or progress within its timeoutMs.${doubt}`;
        throw new GanglionError('TOOL_TIMEOUT', message, { cause });
      }
      const reason = session.explain(cause);
      if (fault !== 'lost') throw new GanglionError('TOOL_FAILED', `${what} failed: ${reason}`, { cause });
      const message = `${what} lost its connection (${reason}).${doubt}`;
      throw new GanglionError(idempotent ? 'TOOL_FAILED' : 'OUTCOME_UNKNOWN', message, { cause });
    }
  }

  /** A new session may have other tools. Only a call notices, or a server that dies when listed would restart for ever. */
  #noticeRestart(session: Session): void {
    if (!this.#listedOn || this.#listedOn === session) return;
    this.#listedOn = session;
    this.#notify();
  }

  /** Listeners run one round at a time, and notices that arrive during a round share the next. */
  #notify(): void {
    if (this.#isNoticeQueued) return;
    this.#isNoticeQueued = true;
    this.#notified = this.#notified.then(() => {
      this.#isNoticeQueued = false;
      return Promise.allSettled([...this.#listeners].map(async (listener) => listener()));
    });
  }

  #linked() {
    if (this.#link) return this.#link;
    const message = `The MCP server "${this.serverId}" is not connected. Call connect() first.`;
    throw new GanglionError('TOOL_FAILED', message, { retryable: false });
  }
}

const doubtUnless = (idempotent: boolean) => (idempotent ? '' : ' It may still have taken effect.');

/** A client of a server that it starts with `command`. */
export class McpStdioAdapter extends McpToolAdapter {
  constructor(options: McpAdapterOptions) {
    super({ ...options, transport: 'stdio' });
  }
}

/** A client of a server on the older HTTP transport, with its event stream at `url`. */
export class McpSseAdapter extends McpToolAdapter {
  constructor(options: McpAdapterOptions = {}) {
    super({ ...options, transport: 'sse' });
  }
}

/** A client of a Streamable HTTP server at `url`. */
export class McpStreamableHttpAdapter extends McpToolAdapter {
  constructor(options: McpAdapterOptions = {}) {
    super({ ...options, transport: 'http' });
  }
}
