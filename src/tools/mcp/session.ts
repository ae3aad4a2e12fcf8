import { Client } from '@modelcontextprotocol/sdk/client/index.js';
import { SSEClientTransport, SseError } from '@modelcontextprotocol/sdk/client/sse.js';
import {
  StreamableHTTPClientTransport,
  StreamableHTTPError,
} from '@modelcontextprotocol/sdk/client/streamableHttp.js';
import type { RequestOptions } from '@modelcontextprotocol/sdk/shared/protocol.js';
import type { Transport } from '@modelcontextprotocol/sdk/shared/transport.js';
import {
  type CallToolResult,
  CallToolResultSchema,
  CreateTaskResultSchema,
  ElicitRequestSchema,
  ErrorCode,
  McpError,
  ToolListChangedNotificationSchema,
} from '@modelcontextprotocol/sdk/types.js';
import { z } from 'zod';
import type { McpServerSettings } from '../../config/settings/mcp.js';
import { hasCode, messageOf } from '../../protocol/errors.js';
import type { Logger } from '../../protocol/logger.js';
import { startOf } from '../../protocol/text.js';
import { MAX_TIMER_MS } from '../../protocol/validation.js';
import { manifest } from '../../util/own-package.js';
import { holdSecrets } from '../../util/secrets.js';
import { deferred, untilAborted } from '../../util/waiting.js';
import { withoutSecrets } from '../secrets.js';
import { StdioTransport } from './stdio.js';
import { withVariables } from './variables.js';

const { version } = manifest();

const MAX_PAGES = 1_000;
const MAX_TOOLS = 10_000;
const MAX_REASON_LENGTH = 2_000;
const GOODBYE_MS = 1_000;
/** The protocol says 404 for a session that the server does not know, and many servers say 400. */
const UNKNOWN_SESSION = [400, 404];
/** What an endpoint answers to the other HTTP transport. */
const WRONG_TRANSPORT = [400, 404, 405, 406, 415];

const pageSchema = z.object({ tools: z.array(z.unknown()), nextCursor: z.string().nullish() });

export interface SessionOptions {
  serverId: string;
  settings: McpServerSettings;
  log: Logger;
  onToolsChanged(): void;
}

/** Why a request failed: the server has forgotten us and ran nothing, it went silent, it went away, or else. */
export type Fault = 'expired' | 'silent' | 'lost' | 'other';

class TaskLost extends Error {}

/** One initialised connection to a server. This module is the one that loads the SDK. */
export class Session {
  readonly #client: Client;
  readonly #closed = deferred();
  /** Resolves when it has ended, for whatever reason. */
  readonly closed = this.#closed.promise;
  #state: 'open' | 'expired' | 'closed' = 'open';
  #pending = 0;
  #probing = false;
  #closing: Promise<void> | undefined;

  /** Tries each transport that the settings leave open. On failure it leaves nothing running. */
  static async open(options: SessionOptions, signal: AbortSignal): Promise<Session> {
    let firstFailure: Error | undefined;
    for (const transport of transportsFor(holdSecrets(withVariables(options.settings)))) {
      signal.throwIfAborted();
      const session = new Session(transport, options);
      try {
        await untilAborted(session.#client.connect(transport, { timeout: MAX_TIMER_MS }), signal);
        return session;
      } catch (error) {
        await session.close();
        const failure = new Error(session.explain(error), { cause: error });
        if (!WRONG_TRANSPORT.includes(statusOf(error) ?? 0)) throw failure;
        firstFailure ??= failure;
      }
    }
    throw firstFailure;
  }

  private constructor(
    private readonly transport: Transport,
    { serverId, settings: { onElicit }, log, onToolsChanged }: SessionOptions,
  ) {
    const capabilities = onElicit ? { elicitation: { form: { applyDefaults: true } } } : {};
    this.#client = new Client({ name: 'ganglion', version }, { capabilities });
    this.#client.setNotificationHandler(ToolListChangedNotificationSchema, onToolsChanged);
    if (onElicit) {
      this.#client.setRequestHandler(ElicitRequestSchema, async ({ params }, { signal }) => {
        if (!('requestedSchema' in params)) return { action: 'decline' };
        const { message, requestedSchema } = params;
        const answer = await onElicit({ serverId, message, requestedSchema }, { signal });
        return answer.action === 'accept' ? { ...answer, content: answer.content ?? {} } : { ...answer };
      });
    }
    this.#client.onclose = () => {
      this.#state = 'closed';
      this.#closed.resolve();
    };
    this.#client.onerror = (err) => {
      log.debug({ err, server: serverId }, 'MCP transport error');
      // The event source would reconnect by itself, into a session that nobody has initialised.
      if (err instanceof SseError) queueMicrotask(() => void this.close());
      else if (transport instanceof StreamableHTTPClientTransport && !statusOf(err)) void this.#probe();
    };
  }

  get isOpen(): boolean {
    return this.#state === 'open';
  }

  /** Every page of the server's tools, unchecked. */
  async listTools(options: RequestOptions): Promise<unknown[]> {
    if (!this.#client.getServerCapabilities()?.tools) return [];
    return this.#track(async () => {
      const tools: unknown[] = [];
      const seen = new Set<string>();
      for (let cursor: string | undefined; ; ) {
        const page = await this.#client.request(
          { method: 'tools/list', params: { cursor } },
          pageSchema,
          options,
        );
        if (tools.length + page.tools.length > MAX_TOOLS || seen.size === MAX_PAGES)
          throw new Error(`it has more than ${MAX_TOOLS} tools or ${MAX_PAGES} pages of them`);
        tools.push(...page.tools);
        if (!page.nextCursor || seen.has(page.nextCursor)) return tools;
        cursor = page.nextCursor;
        seen.add(cursor);
      }
    });
  }

  /** `asTask` is for a tool that runs only as an MCP task, whose result takes a second request. */
  callTool(name: string, input: object, asTask: boolean, options: RequestOptions): Promise<CallToolResult> {
    const request = { method: 'tools/call', params: { name, arguments: input } };
    return this.#track(async () => {
      if (!asTask) return this.#client.request(request, CallToolResultSchema, options);
      const { task } = await this.#client.request(request, CreateTaskResultSchema, { ...options, task: {} });
      const { tasks } = this.#client.experimental;
      return tasks.getTaskResult(task.taskId, CallToolResultSchema, options).catch((cause: unknown) => {
        tasks.cancelTask(task.taskId).catch(() => {});
        // The task has begun, so this must not read as a request that can be sent again.
        throw this.faultOf(cause) === 'expired' ? new TaskLost('it forgot the task', { cause }) : cause;
      });
    });
  }

  faultOf(error: unknown): Fault {
    if (this.transport.sessionId && UNKNOWN_SESSION.includes(statusOf(error) ?? 0)) return 'expired';
    if (error instanceof McpError && error.code === ErrorCode.RequestTimeout) return 'silent';
    if (error instanceof TypeError) return hasCode(error.cause, 'ECONNREFUSED') ? 'other' : 'lost';
    return this.#state === 'closed' || error instanceof TaskLost ? 'lost' : 'other';
  }

  /** The cause of a failure, short and printable. */
  explain(error: unknown): string {
    const status = statusOf(error);
    let reason = messageOf(error);
    if (error instanceof TypeError && error.cause) reason += ` (${messageOf(error.cause)})`;
    if (status === 401 || status === 403)
      reason = `it answered ${status}; check the credentials in "headers"`;
    else if (status) reason = `it answered ${status} (${reason})`;
    if (this.transport instanceof StdioTransport) reason = this.transport.explain(reason);
    return startOf(withoutSecrets(reason, []).replace(/[\s\p{Cc}]+/gu, ' '), MAX_REASON_LENGTH);
  }

  /** Resolves when a server that we started is gone. It never rejects. */
  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    const isKnown = this.isOpen;
    this.#state = 'closed';
    if (isKnown && this.transport instanceof StreamableHTTPClientTransport)
      await untilAborted(this.transport.terminateSession(), AbortSignal.timeout(GOODBYE_MS)).catch(() => {});
    await this.transport.close().catch(() => {});
  }

  /** An expired session closes once no request is under way, so that each one learns for itself whether it ran. */
  async #track<T>(work: () => Promise<T>): Promise<T> {
    this.#pending++;
    try {
      return await work();
    } catch (error) {
      if (this.isOpen && this.faultOf(error) === 'expired') this.#state = 'expired';
      throw error;
    } finally {
      if (--this.#pending === 0 && !this.isOpen) void this.close();
    }
  }

  /** The SDK lets a call whose response stream broke wait out its timeout, even if the server is gone. */
  async #probe(): Promise<void> {
    if (this.#probing || this.#pending === 0 || !this.isOpen) return;
    this.#probing = true;
    await this.#client
      .ping()
      .catch((error: unknown) => (error instanceof McpError ? undefined : this.close()));
    this.#probing = false;
  }
}

function transportsFor(settings: McpServerSettings): Transport[] {
  const { transport, command, url = '', headers } = settings;
  if (command && (transport ?? 'stdio') === 'stdio') return [new StdioTransport({ ...settings, command })];
  const [unset] = /\$\{[^}]*\}/.exec(url) ?? [];
  if (unset) throw new Error(`its "url" refers to ${unset}, which is not set`);
  const address = new URL(url);
  const options = { requestInit: { headers } };
  const sse = new SSEClientTransport(address, options);
  const http = new StreamableHTTPClientTransport(address, options);
  if (transport) return [transport === 'sse' ? sse : http];
  return /\/sse\/?$/.test(address.pathname) ? [sse, http] : [http, sse];
}

function statusOf(error: unknown): number | undefined {
  const code = error instanceof StreamableHTTPError || error instanceof SseError ? error.code : undefined;
  return code !== undefined && code >= 300 ? code : undefined;
}
