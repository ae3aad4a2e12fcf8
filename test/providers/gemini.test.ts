import { afterEach, expect, test, vi } from 'vitest';
import { toolCallsOf, userText } from '../../src/protocol/messages.js';
import { GeminiProviderAdapter } from '../../src/providers/gemini/adapter.js';
import { modelServer, writeEvents } from '../support/model-server.js';

const PNG = { type: 'image', mimeType: 'image/png', data: 'iVBORw0KGgo=' };
const TOOL = {
  name: '1docs.create',
  description: 'd',
  inputSchema: { $schema: 'x', type: 'object', additionalProperties: false },
};
const says = (parts, finishReason) => ({ candidates: [{ content: { parts }, finishReason }] });
const OK = [says([{ text: 'ok' }], 'STOP')];
const json =
  (body, status = 200, headers = {}) =>
  (_, response) =>
    void response.writeHead(status, headers).end(JSON.stringify(body));
const resultOf = ({ id, name }, ...content) => ({ role: 'tool', callId: id, name, content });

async function gemini(steps, options) {
  const { url, requests } = await modelServer(steps);
  const adapter = new GeminiProviderAdapter({ apiKey: 'key', baseURL: url, ...options });
  const spies = ['onText', 'onReasoning', 'onActivity', 'onRequest', 'onChunk'].map((name) => [
    name,
    vi.fn(),
  ]);
  const call = { signal: new AbortController().signal, ...Object.fromEntries(spies) };
  const chat = (request) =>
    adapter.chat({ model: 'm', messages: [userText('Hi')], tools: [], ...request }, call);
  return { adapter, call, chat, requests };
}

afterEach(() => vi.unstubAllEnvs());

test('signatures go back on their own parts, and results in the order of their calls', async () => {
  const parts = (name) => [
    { text: 'Hm', thought: true, thoughtSignature: 'S0' },
    { functionCall: { name, args: { n: 1 } }, thoughtSignature: 'S1' },
    { functionCall: { name, args: { n: 2 } } },
    { text: '', thoughtSignature: 'S2' },
  ];
  const { chat, call, requests } = await gemini([
    (body) => [says(parts(body.tools[0].functionDeclarations[0].name), 'STOP')],
    OK,
  ]);
  const { message, finishReason } = await chat({ tools: [TOOL] });
  const [first, second] = toolCallsOf(message);
  expect([finishReason, first.name, call.onReasoning.mock.calls]).toEqual([
    'tool-calls',
    TOOL.name,
    [['Hm']],
  ]);
  expect(first.id).not.toBe(second.id);

  const results = [
    resultOf(second, { type: 'text', text: 'two' }, PNG),
    { ...resultOf(first, { type: 'text', text: 'one' }), isError: true },
  ];
  await chat({ tools: [TOOL], messages: [userText('Hi'), JSON.parse(JSON.stringify(message)), ...results] });
  const { contents, tools, generationConfig } = requests[1].body;
  const { name, ...declared } = tools[0].functionDeclarations[0];
  expect(name).toMatch(/^[a-z_]\w*$/);
  expect(declared).toEqual({
    description: 'd',
    parametersJsonSchema: { type: 'object', properties: {}, additionalProperties: false },
  });
  expect(generationConfig).toEqual({});
  expect(contents.slice(1).map((turn) => turn.parts)).toEqual([
    parts(name),
    [
      { functionResponse: { name, response: { error: 'one' } } },
      { functionResponse: { name, response: { output: 'two' } } },
    ],
    [{ text: `From the result of ${name}:` }, { inlineData: { mimeType: 'image/png', data: PNG.data } }],
  ]);
});

test("another family's calls get the skip marker, and its reasoning stays behind", async () => {
  const { chat, requests } = await gemini([OK]);
  const calls = ['functions.Bash:0', 'b'].map((id) => ({ type: 'tool-call', id, name: 'f', input: {} }));
  const foreign = {
    role: 'assistant',
    content: [{ type: 'reasoning', text: 'Hm' }, ...calls],
    origin: { provider: 'openai', model: 'm' },
  };
  await chat({ messages: [userText('Hi'), foreign, ...calls.map((call) => resultOf(call))] });
  const functionCall = { name: 'f', args: {} };
  expect(requests[0].body.contents[1].parts).toEqual([
    { functionCall, thoughtSignature: 'skip_thought_signature_validator' },
    { functionCall },
  ]);
});

test('a whole reply follows the rules of its model, and counts thoughts as output', async () => {
  const usageMetadata = {
    promptTokenCount: 30,
    cachedContentTokenCount: 20,
    candidatesTokenCount: 5,
    thoughtsTokenCount: 7,
  };
  const whole = {
    ...says([{ inlineData: { mimeType: 'image/png', data: PNG.data } }], 'MAX_TOKENS'),
    usageMetadata,
  };
  const thinkingConfig = { includeThoughts: true };
  const models = {
    m: { omit: ['temperature'], vision: false, body: { generationConfig: { thinkingConfig } } },
  };
  const { chat, call, requests } = await gemini([json(whole)], {
    streaming: false,
    models,
    headers: { 'x-team': 'a' },
  });
  const pdf = { type: 'file', data: 'JVBERi0x' };
  const reply = await chat({
    temperature: 0,
    responseSchema: { $schema: 'x', type: 'array' },
    messages: [{ role: 'user', content: [PNG, pdf] }],
  });
  expect(reply).toMatchObject({
    message: { content: [PNG] },
    finishReason: 'length',
    usage: { input: 30, output: 12, cacheRead: 20, reasoning: 7 },
  });
  const [{ url, headers, body }] = requests;
  expect([url, headers['x-goog-api-key'], headers['x-team']]).toEqual([
    '/v1beta/models/m:generateContent',
    'key',
    'a',
  ]);
  expect(body.generationConfig).toEqual({
    thinkingConfig,
    responseMimeType: 'application/json',
    responseJsonSchema: { type: 'array' },
  });
  expect(body.contents[0].parts).toEqual([
    { text: expect.stringContaining('left out') },
    { inlineData: { mimeType: 'application/pdf', data: pdf.data } },
  ]);
  expect(call.onRequest.mock.calls).toEqual([
    [{ protocol: 'gemini.generateContent', streaming: false, model: 'm', body }],
  ]);
  expect(call.onChunk.mock.calls).toEqual([[whole]]);
});

const HALF = says([{ text: 'Hel' }]);
const overloaded = { error: { code: 503, message: 'busy' } };
const bareError = (_, response) => {
  writeEvents(response, [HALF]);
  response.end(JSON.stringify(overloaded, null, 2));
};

test.each([
  ['Retry-After', json({}, 429, { 'retry-after': '3' }), 'RATE_LIMITED', { status: 429, retryAfterMs: 3000 }],
  [
    'a delay in the body',
    json({ error: { details: [{ retryDelay: '1.5s' }] } }, 429),
    'RATE_LIMITED',
    { retryAfterMs: 1500 },
  ],
  ['a bad key', json({ error: { details: [{ reason: 'API_KEY_INVALID' }] } }, 400), 'AUTH', { status: 400 }],
  ['a 500', json('oops', 500), 'UNAVAILABLE', { status: 500 }],
  ['a framed error in mid-stream', [HALF, overloaded], 'UNAVAILABLE', { status: 503 }],
  ['a bare error in mid-stream', bareError, 'UNAVAILABLE', { status: 503 }],
  ['a stream with no ending', [HALF], 'UNAVAILABLE', undefined],
  [
    'an ending that is unspecified',
    [says([{ text: 'Hel' }], 'FINISH_REASON_UNSPECIFIED')],
    'UNAVAILABLE',
    undefined,
  ],
  ['a botched call', [says([], 'MALFORMED_FUNCTION_CALL')], 'UNAVAILABLE', undefined],
])('%s is a typed error after one attempt', async (_, step, code, details) => {
  const { chat, requests } = await gemini([step]);
  await expect(chat()).rejects.toMatchObject({ code: `PROVIDER_${code}`, details });
  expect(requests).toHaveLength(1);
});

test('a blocked prompt is a refusal, and the finish reason can be waived', async () => {
  const { chat } = await gemini([[{ promptFeedback: { blockReason: 'OTHER' } }], [HALF]], {
    requireFinishReason: false,
  });
  expect([(await chat()).finishReason, (await chat()).finishReason]).toEqual(['refusal', 'stop']);
});

test.each([
  ['gemini', 'from-env'],
  ['proxy', 'none'],
])('the provider %s sends the key %s', async (id, key) => {
  vi.stubEnv('GOOGLE_API_KEY', 'from-env');
  const { chat, requests } = await gemini([OK], { id, apiKey: undefined });
  await chat();
  expect(requests[0].headers['x-goog-api-key']).toBe(key);
});

test('embeds in batches, lists every page and makes images', async () => {
  const embed = (body, response) =>
    json({ embeddings: body.requests.map(({ content }) => ({ values: [Number(content.parts[0].text)] })) })(
      body,
      response,
    );
  const { adapter, call, requests } = await gemini([
    embed,
    embed,
    json({ models: [{ name: 'models/a' }], nextPageToken: 'p2' }),
    json({ models: [{ name: 'models/b' }] }),
    json(says([{ inlineData: { mimeType: 'image/png', data: PNG.data } }], 'STOP')),
    json({ predictions: [{ bytesBase64Encoded: PNG.data }] }),
  ]);
  const numbers = [...Array(101).keys()];
  expect(await adapter.embed({ model: 'e', texts: numbers.map(String) }, call)).toEqual(
    numbers.map((n) => [n]),
  );
  expect(await adapter.listModels(call)).toEqual(['a', 'b']);
  for (const model of ['gemini-image', 'imagen-4']) {
    expect(await adapter.generateImage({ model, prompt: 'cat', size: '1792x1024' }, call)).toEqual([PNG]);
  }
  expect(requests[3].url).toContain('pageToken=p2');
  expect(requests[4].body.generationConfig.imageConfig).toEqual({ aspectRatio: '16:9' });
  expect(requests[5].url).toBe('/v1beta/models/imagen-4:predict');
});

test.each([
  ['generateContent', '/m:generateContent'],
  ['streamGenerateContent', '/m:streamGenerateContent?alt=sse'],
  ['embedContent', '/m:embedContent'],
  ['batchEmbedContents', '/m:batchEmbedContents'],
  ['models', '?novel=1'],
])('forwards %s unchanged', async (name, path) => {
  const streaming = name.startsWith('stream');
  const { adapter, call, requests } = await gemini([streaming ? [{ fresh: 1 }] : json({ fresh: 1 })]);
  const chunks = [];
  for await (const chunk of adapter.forward(
    { protocol: `gemini.${name}`, streaming, model: 'm', body: { novel: 1 } },
    call,
  ))
    chunks.push(chunk);
  expect([chunks, requests[0].url, requests[0].body]).toEqual([
    [{ fresh: 1 }],
    `/v1beta/models${path}`,
    name === 'models' ? undefined : { novel: 1 },
  ]);
});

test('a model name cannot change the path', async () => {
  const { chat, requests } = await gemini([]);
  await expect(chat({ model: '../files' })).rejects.toThrow('not the name of a Gemini model');
  expect(requests).toEqual([]);
});
