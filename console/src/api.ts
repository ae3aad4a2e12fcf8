import { EventSourceParserStream } from 'eventsource-parser/stream';
import { z } from 'zod';
import { signOut, token } from './token.js';

// The page's policy forbids the code that zod would otherwise generate.
z.config({ jitless: true });

const refusalSchema = z.object({ error: z.object({ message: z.string() }) });

/** The server answered, and said no. Any other error means that it could not be reached. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

async function call(path: string, { headers, ...init }: RequestInit): Promise<Response> {
  // Relative, so that it also works where the API is mounted under a prefix.
  const response = await fetch(`..${path}`, {
    ...init,
    headers: { ...headers, authorization: `Bearer ${token()}` },
  });
  if (response.ok) return response;
  const refusal = await refusalIn(response);
  if (refusal.status === 401) signOut(refusal.message);
  throw refusal;
}

async function refusalIn(response: Response): Promise<Refusal> {
  const refusal = refusalSchema.safeParse(await response.json().catch(() => undefined)).data;
  return new Refusal(response.status, refusal?.error.message ?? `The server answered ${response.status}.`);
}

const posting = (body: object): RequestInit => ({
  method: 'POST',
  headers: { 'content-type': 'application/json' },
  body: JSON.stringify(body),
});

/** The token that a sign-in link's code stands for. */
export async function exchange(code: string): Promise<string> {
  const response = await fetch('sign-in', posting({ code }));
  if (!response.ok) throw await refusalIn(response);
  return z.object({ token: z.string() }).parse(await response.json()).token;
}

export async function get<T>(path: string, schema: z.ZodType<T>, signal?: AbortSignal): Promise<T> {
  return schema.parse(await (await call(path, { signal })).json());
}

export async function post(path: string, body: object = {}): Promise<unknown> {
  return (await call(path, posting(body))).json();
}

/** Opens an event stream, after the event `lastId` if there is one. */
export async function openEvents(path: string, lastId: string | undefined, signal: AbortSignal) {
  const { body } = await call(path, { signal, headers: lastId ? { 'last-event-id': lastId } : {} });
  if (!body) throw new Refusal(204, 'The stream has ended.');
  return body.pipeThrough(new TextDecoderStream()).pipeThrough(new EventSourceParserStream()).getReader();
}

export const sessionPath = (sessionId: string): string => `/v1/sessions/${encodeURIComponent(sessionId)}`;

export function explain(error: unknown): string {
  return error instanceof TypeError
    ? 'The server cannot be reached.'
    : error instanceof Error
      ? error.message
      : String(error);
}
