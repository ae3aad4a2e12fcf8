import { afterEach, expect, test, vi } from 'vitest';
import { textOf, toolCallsOf, userText } from '../../src/protocol/messages.js';
import { OllamaProviderAdapter } from '../../src/providers/ollama/adapter.js';
import { modelServer } from '../support/model-server.js';

const PNG = { type: 'image', mimeType: 'image/png', data: 'iVBORw0KGgo=' };
const DONE = { done: true, done_reason: 'stop', prompt_eval_count: 30, eval_count: 5 };
const HALF = { message: { content: 'Hel' } };
const ndjson = (...chunks) => chunks.map((chunk) => `${JSON.stringify(chunk)}\n`).join('');
const lines =
  (...chunks) =>
  (_, response) =>
    void response.end(ndjson(...chunks));

async function ollama(steps, options) {
  const { url, requests } = await modelServer(steps);
  const adapter = new OllamaProviderAdapter({ baseURL: url, ...options });
  const spies = ['onText', 'onReasoning', 'onActivity', 'onChunk'].map((name) => [name, vi.fn()]);
  const call = { signal: new AbortController().signal, ...Object.fromEntries(spies) };
  const chat = (request, more) =>
    adapter.chat({ model: 'm', messages: [userText('Hi')], tools: [], ...request }, { ...call, ...more });
  return { adapter, call, chat, requests };
}

afterEach(() => vi.unstubAllEnvs());

test('calls without ids are told apart, and go back with their thinking and the window', async () => {
  const calls = [1, 2].map((n) => ({
    message: { tool_calls: [{ function: { name: 'f', arguments: { n } } }] },
  }));
  const { chat, requests } = await ollama([
    lines({ message: { thinking: 'Hm' } }, ...calls, DONE),
    lines(DONE),
  ]);
  const { message, ...rest } = await chat();
  expect(rest).toEqual({ finishReason: 'tool-calls', usage: { input: 30, output: 5 } });
  const [a, b] = toolCallsOf(message).map(({ id }) => id);
  expect(a).not.toBe(b);

  const results = [
    { role: 'tool', callId: b, name: 'f', content: [{ type: 'text', text: 'two' }] },
    { role: 'tool', callId: a, name: 'f', content: [PNG] },
  ];
  await chat({ system: 'Be brief', messages: [userText('Hi'), message, ...results], contextTokens: 32_768 });
  const { url, body } = requests[1];
  expect([url, body.options, body.stream]).toEqual(['/api/chat', { num_ctx: 32_768 }, true]);
  expect(body.messages).toMatchObject([
    { role: 'system', content: 'Be brief' },
    { role: 'user', content: 'Hi' },
    { thinking: 'Hm', tool_calls: [{ id: a, function: { arguments: { n: 1 } } }, { id: b }] },
    { role: 'tool', tool_call_id: a, tool_name: 'f' },
    { role: 'tool', tool_call_id: b, content: 'two' },
    { role: 'user', images: [PNG.data] },
  ]);
});

test('cancelling one stream leaves another running', async () => {
  const open = [];
  const hold = (_, response) => {
    open.push(response);
    response.write(ndjson(HALF));
  };
  const { chat, call, requests } = await ollama([hold, hold]);
  const controller = new AbortController();
  const cancelled = chat({}, { signal: controller.signal }).catch((error) => error);
  await expect.poll(() => call.onText).toHaveBeenCalledTimes(1);
  const kept = chat();
  await expect.poll(() => call.onText).toHaveBeenCalledTimes(2);
  controller.abort('enough');
  expect(await cancelled).toBe('enough');
  await requests[0].closed;
  open[1].end(ndjson({ message: { content: 'lo' } }, DONE));
  expect(textOf((await kept).message)).toBe('Hello');
});

test('a whole reply follows the rules of its model, and may be cut inside a character', async () => {
  const bytes = Buffer.from(ndjson({ message: { content: '你好🙂' }, ...DONE }));
  const fetch = vi.fn(
    async () => new Response(ReadableStream.from([...bytes].map((byte) => Uint8Array.of(byte)))),
  );
  const models = { '*': { omit: ['temperature'], body: { think: true, options: { seed: 1 } } } };
  const { chat } = await ollama([], { fetch, models, streaming: false, apiKey: 'key' });
  const file = { type: 'file', name: 'a.txt', data: btoa('words') };
  const reply = await chat({
    temperature: 1,
    maxOutputTokens: 9,
    responseSchema: { type: 'object' },
    messages: [{ role: 'user', content: [file, PNG] }],
  });
  expect(textOf(reply.message)).toBe('你好🙂');
  const [[, { body, headers }]] = fetch.mock.calls;
  expect(headers.get('authorization')).toBe('Bearer key');
  expect(JSON.parse(body)).toEqual({
    model: 'm',
    messages: [{ role: 'user', content: 'File a.txt:\nwords', images: [PNG.data] }],
    format: { type: 'object' },
    options: { num_predict: 9, seed: 1 },
    think: true,
    stream: false,
  });
});

test.each([
  [
    'a busy server',
    (_, response) => void response.writeHead(503, { 'retry-after': '2' }).end('busy'),
    { details: { status: 503, retryAfterMs: 2000 } },
  ],
  [
    'a missing model',
    (_, response) => void response.writeHead(404).end('{"error":"no m"}'),
    { message: 'ollama answered 404: no m', retryable: false },
  ],
  [
    'an error in mid-stream',
    lines(HALF, { error: 'out of memory' }),
    { message: expect.stringContaining('out of memory'), retryable: true },
  ],
  ['a stream with no ending', lines(HALF), { code: 'PROVIDER_UNAVAILABLE' }],
  [
    'a damaged line',
    (_, response) => void response.end(`{"mess\n${ndjson(DONE)}`),
    { code: 'PROVIDER_UNAVAILABLE' },
  ],
])('%s is a typed error', async (_, step, expected) => {
  await expect((await ollama([step])).chat()).rejects.toMatchObject(expected);
});

test('a response that never begins times out', async () => {
  const { chat } = await ollama([() => {}], { timeoutMs: 20 });
  await expect(chat()).rejects.toMatchObject({ code: 'PROVIDER_TIMEOUT' });
});

test('embeds and lists at OLLAMA_HOST', async () => {
  const { url, requests } = await modelServer([
    lines({ embeddings: [[1], [2]] }),
    lines({ models: [{ name: 'a:4b' }] }),
  ]);
  vi.stubEnv('OLLAMA_HOST', url.replace('http://', 'me:secret@'));
  const local = vi.fn((address, init) =>
    address.startsWith(url) ? fetch(address, init) : Promise.reject(new Error(address)),
  );
  const adapter = new OllamaProviderAdapter({ fetch: local });
  const call = { signal: new AbortController().signal };
  expect(await adapter.embed({ model: 'e', texts: ['a', 'b'] }, call)).toEqual([[1], [2]]);
  expect(await adapter.listModels(call)).toEqual(['a:4b']);
  expect(requests.map((request) => request.url)).toEqual(['/api/embed', '/api/tags']);
  expect(requests[0].headers.authorization).toBe(`Basic ${btoa('me:secret')}`);
});

test('forwards a body unchanged, and never reads an image from a path', async () => {
  const { adapter, call, requests } = await ollama([lines({ response: 'a' }, DONE)]);
  const body = { model: 'm', prompt: 'p', images: ['package.json'], novel: 1 };
  const chunks = [];
  for await (const chunk of adapter.forward({ protocol: 'ollama.generate', streaming: true, body }, call))
    chunks.push(chunk);
  expect([chunks, requests[0].url, requests[0].body]).toEqual([
    [{ response: 'a' }, DONE],
    '/api/generate',
    { ...body, stream: true },
  ]);
});
