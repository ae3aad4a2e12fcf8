import { resolve } from 'node:path';
import { EventSourceParserStream } from 'eventsource-parser/stream';
import { z } from 'zod';
import { errorInfoSchema, GanglionError, messageOf } from '../../protocol/errors.js';
import { type TaskEvent, taskEventSchema } from '../../protocol/task-api.js';
import { parseOrThrow } from '../../protocol/validation.js';
import { type ConfigFlags, loadConfig } from '../config-file.js';
import { useProxy } from '../proxy.js';
import { findServer } from '../server-record.js';

/** A token is checked only as a request begins, and each request gets its own. */
const MINTED = { service: true, uses: ['tasks' as const], expiresInMs: 60_000 };

const urlSchema = z.url({ protocol: /^https?$/, error: 'expected one such as http://127.0.0.1:7070' });
const refusalSchema = z.object({ error: errorInfoSchema });

export interface ServerFlags extends ConfigFlags {
  url?: string;
  token?: string;
}

/** The `/v1/tasks` routes of a running server. A request with a body is a POST. */
export class TasksClient {
  static async find(flags: ServerFlags): Promise<TasksClient> {
    await useProxy();
    const url = parseOrThrow(urlSchema, flags.url || (await localUrl(flags)), 'INVALID_INPUT', 'server URL');
    return new TasksClient(url.replace(/\/+$/, ''), flags);
  }

  private constructor(
    private readonly url: string,
    private readonly flags: ServerFlags,
  ) {}

  async json<T>(schema: z.ZodType<T>, path: string, body?: object): Promise<T> {
    const answer: unknown = await (await this.#send(path, body)).json().catch(() => undefined);
    return parseOrThrow(schema, answer, 'GATEWAY_UNAVAILABLE', `answer from ${this.url}`);
  }

  async *events(path: string, body?: object): AsyncIterable<TaskEvent> {
    const response = await this.#send(path, body);
    const messages = response.body
      ?.pipeThrough(new TextDecoderStream())
      .pipeThrough(new EventSourceParserStream());
    try {
      for await (const { data } of messages ?? []) yield taskEventSchema.parse(JSON.parse(data));
    } catch (cause) {
      throw new GanglionError(
        'GATEWAY_UNAVAILABLE',
        `The stream from ${this.url} broke (${reasonOf(cause)}).`,
        { cause },
      );
    }
  }

  async #send(path: string, body: object | undefined): Promise<Response> {
    const token = this.flags.token?.trim() || (await mintToken(this.flags));
    if (!/^[\x21-\x7e]+$/.test(token))
      throw new GanglionError(
        'INVALID_INPUT',
        'That is not a token. Pass the one line that "ganglion token" prints.',
      );
    const response = await fetch(`${this.url}/v1/tasks${path}`, {
      method: body ? 'POST' : 'GET',
      headers: { authorization: `Bearer ${token}`, ...(body && { 'content-type': 'application/json' }) },
      body: body && JSON.stringify(body),
    }).catch((cause: unknown) => {
      const message = `Cannot reach ${this.url} (${reasonOf(cause)}). Start "ganglion serve", or check --url.`;
      throw new GanglionError('GATEWAY_UNAVAILABLE', message, { cause });
    });
    if (response.ok) return response;
    const refusal = refusalSchema.safeParse(await response.json().catch(() => undefined));
    if (!refusal.success)
      throw new GanglionError(
        'GATEWAY_UNAVAILABLE',
        `${this.url} answered ${response.status}. Is it a Ganglion server?`,
      );
    if (response.status === 401 && !this.flags.token)
      throw new GanglionError(
        'UNAUTHORIZED',
        `${this.url} does not use this folder's key. Pass --token, or set GANGLION_TOKEN.`,
      );
    throw GanglionError.fromInfo(refusal.data.error);
  }
}

async function localUrl(flags: ConfigFlags): Promise<string> {
  const { dataDir } = await loadConfig(flags);
  const url = await findServer(dataDir);
  if (url) return url;
  throw new GanglionError(
    'GATEWAY_UNAVAILABLE',
    `No server is running on ${resolve(dataDir)}. Start "ganglion serve", or pass --url.`,
  );
}

async function mintToken(flags: ConfigFlags): Promise<string> {
  const { withAuthority } = await import('../authority.js');
  return withAuthority(await loadConfig(flags), ({ tokens }) => tokens.issue(MINTED));
}

/** `fetch` keeps the useful part of a failure in its cause. */
function reasonOf(error: unknown): string {
  return messageOf(error instanceof Error ? (error.cause ?? error) : error);
}
