import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { messages } from './anthropic.js';
import type { Api, Asked, Prompt, Refusal, Reply, Said, ServerOptions } from './api.js';
import { firstOf } from './checks.js';
import { generateContent } from './gemini.js';
import { ollamaChat } from './ollama.js';
import { chat, responses } from './openai.js';
import { vllm } from './vllm.js';

const IMAGE_TOKENS = 800;
const MESSAGE_TOKENS = 4;

/** By the name of the provider that reaches it, each server's endpoints. */
export const FAMILIES = {
  openai: { base: '/v1', apis: { chat, responses } },
  anthropic: { base: '', apis: { messages } },
  gemini: { base: '', apis: { generateContent } },
  ollama: { base: '', apis: { chat: ollamaChat } },
  vllm: { base: '/v1', apis: { chat: vllm } },
};

export type Family = keyof typeof FAMILIES;

/** What a script does with a request that broke no rule. A string is the text of a reply. */
export type Step = string | Reply | { fail: Refusal | 'no credit' };
type Answer = (asked: Asked) => Step | Promise<Step>;
/** Answers every request, or lists one step for each. A refused request takes no step. */
export type Script = Answer | (Step | Answer)[];

/**
 * A loopback server that refuses what its family's provider would, and answers the rest from `script`.
 * A scripted call is left out if the request does not let the model make it.
 */
export async function startStrictServer(family: Family, script: Script, options: ServerOptions = {}) {
  const { base, apis } = FAMILIES[family];
  const requests: Asked[] = [];
  const refusals: (Refusal & { rule: string })[] = [];
  let answered = 0;

  async function answer(api: Api, request: IncomingMessage, path: string, response: ServerResponse) {
    const asked = askedBy(api, request, path, await buffer(request), options);
    requests.push(asked);
    const refusal = firstOf(Object.entries(api.rules), ([rule, check]) => {
      const complaint = check(asked);
      return complaint && { rule, ...(typeof complaint === 'string' ? { message: complaint } : complaint) };
    });
    if (refusal) {
      refusals.push(refusal);
      return refuse(api, refusal, response);
    }
    const serial = ++answered;
    const next = Array.isArray(script) ? script[serial - 1] : script;
    if (next === undefined) throw new Error(`The script has no step ${serial}.`);
    const step = typeof next === 'function' ? await next(asked) : next;
    if (typeof step === 'object' && 'fail' in step)
      return refuse(api, step.fail === 'no credit' ? api.noCredit : step.fail, response);
    const reply = typeof step === 'string' ? { text: step } : step;
    const written = api.write(saidOf(reply, asked, family, serial), asked);
    if (!Array.isArray(written)) return sendJson(response, 200, written);
    response.writeHead(200, {
      'content-type': api.streamsLines ? 'application/x-ndjson' : 'text/event-stream',
    });
    response.end(written.map(api.streamsLines ? (line) => `${JSON.stringify(line)}\n` : eventFrame).join(''));
  }

  const server = createServer((request, response) => {
    const [path] = request.url.split('?');
    const api = Object.values(apis).find((known) => known.path.test(path));
    if (!api) return sendJson(response, 404, { error: { message: `There is no ${path}.` } });
    // No client retries or repairs this status, so a fault in a test shows at once.
    answer(api, request, path, response).catch((error) =>
      refuse(api, { status: 418, message: error.stack }, response),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `http://127.0.0.1:${server.address().port}`;
  return {
    url,
    /** The provider's entry in an engine's `providers`. */
    settings: { apiKey: 'test-key', baseURL: url + base },
    /** Every request, refused or not. */
    requests,
    /** What the rules refused. Scripted failures are not among them. */
    refusals,
    /** May be changed between requests. */
    options,
    close() {
      server.closeAllConnections();
      server.close();
    },
  };
}

/** One server-sent event. A string is sent as it is. */
export function eventFrame(event): string {
  const data = typeof event === 'string' ? event : JSON.stringify(event);
  return `${event.type ? `event: ${event.type}\n` : ''}data: ${data}\n\n`;
}

function askedBy(
  api: Api,
  { headers }: IncomingMessage,
  path: string,
  sent: Buffer,
  options: ServerOptions,
): Asked {
  const body = JSON.parse(sent.toString());
  const prompt = api.read(body, path);
  const tokens = tokensOf(prompt, options.charactersPerToken);
  return {
    ...prompt,
    path,
    headers,
    body,
    bytes: sent.length,
    tokens,
    window: options.window ?? api.window,
    options,
  };
}

function tokensOf({ system, tools, turns }: Prompt, charactersPerToken = 4): number {
  const objects = [...tools, ...turns.flatMap(({ calls }) => calls)].map((object) => JSON.stringify(object));
  const { length } = [system, ...objects, ...turns.map(({ text }) => text)].join('');
  const images = turns.flatMap((turn) => turn.images).length;
  return Math.ceil(length / charactersPerToken) + images * IMAGE_TOKENS + turns.length * MESSAGE_TOKENS;
}

function saidOf(
  { text = '', calls = [], cut, thinks = 0 }: Reply,
  asked: Asked,
  family: Family,
  serial: number,
): Said {
  if (thinks > (asked.maxOutput ?? thinks))
    return { text: '', calls: [], cut: 'length', serial, outputTokens: asked.maxOutput };
  const prefix = family === 'anthropic' ? 'toolu' : `call_${family}`;
  const made = (asked.mayCall && asked.tools.length > 0 ? calls : []).map((call, index) => ({
    id: `${prefix}_${serial}_${index}`,
    input: {},
    ...call,
  }));
  return {
    text,
    calls: made,
    cut,
    serial,
    outputTokens: thinks + Math.ceil(text.length / 4) + made.length * 10,
  };
}

function refuse(api: Api, refusal: Refusal, response: ServerResponse): void {
  sendJson(response, refusal.status ?? 400, api.errorBody(refusal), refusal.headers);
}

function sendJson(response: ServerResponse, status: number, body: object, headers = {}): void {
  response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(body));
}
