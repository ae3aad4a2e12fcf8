import { afterEach, describe, expect, test, vi } from 'vitest';
import { textOf, toolCallsOf, userText } from '../../src/protocol/messages.js';
import { OpenAIProviderAdapter } from '../../src/providers/openai/adapter.js';
import { addTool, collect, shownText, testEngine } from '../support/engine.js';
import { dialects, modelServer, writeEvents } from '../support/model-server.js';

const says = dialects.openai.text;
const PNG = 'iVBORw0KGgoAAAAN';
const image = { type: 'image', data: PNG };
const imageUrl = { type: 'image_url', image_url: { url: `data:image/png;base64,${PNG}` } };
const chunk = (delta, finish_reason = null) => ({ choices: [{ index: 0, delta, finish_reason }] });
const stream = (reason, ...deltas) => [...deltas.map((delta) => chunk(delta)), chunk({}, reason), '[DONE]'];
const piece = (index, id, name, json, more = {}) => ({
  tool_calls: [{ index, id, function: { name, arguments: json }, ...more }],
});
const LOOK = piece(0, 'a', 'look', '{}');
const raw =
  (body, type, status = 200) =>
  (_, response) =>
    void response.writeHead(status, { 'content-type': type }).end(body);
const whole = (body, status = 200) => raw(JSON.stringify(body), 'application/json', status);
const completion = (message) => ({ choices: [{ message, finish_reason: 'stop' }] });
const use = (id, name = 'look') => ({ type: 'tool-call', id, name, input: {} });
const result = (callId, ...content) => ({ role: 'tool', callId, name: 'look', content });
const foreign = (...content) => ({ role: 'assistant', content, origin: { provider: 'other', model: 'm' } });
const _ = undefined;

afterEach(() => vi.unstubAllEnvs());

function using(options) {
  const adapter = new OpenAIProviderAdapter(options);
  const listeners = ['onText', 'onReasoning', 'onActivity', 'onRequest', 'onChunk'].map((name) => [
    name,
    vi.fn(),
  ]);
  const call = {
    context: { traceId: 't' },
    signal: new AbortController().signal,
    ...Object.fromEntries(listeners),
  };
  const chat = (request = {}) =>
    adapter.chat({ model: 'm', messages: [userText('Hi')], tools: [], ...request }, call);
  const forward = (protocol, streaming, more = {}) =>
    collect(adapter.forward({ protocol, streaming, body: {}, ...more }, call));
  return { adapter, call, chat, forward };
}

async function connected(steps, options = {}) {
  const { url, requests } = await modelServer(steps);
  return { ...using({ apiKey: 'key', baseURL: url, ...options }), requests };
}

async function sentFor(request, options = {}) {
  const { chat, requests } = await connected([says('ok')], options);
  await chat(request);
  return requests[0].body;
}

/** Sees a request without letting it leave the process. */
async function intercepted(options, request = {}) {
  const fetch = vi.fn(async () => Response.json({ ...completion({ content: 'ok' }), output: [] }));
  await using({ ...options, fetch }).chat(request);
  const [url, { headers, body }] = fetch.mock.calls[0];
  return { url, headers: Object.fromEntries(headers), body: JSON.parse(body) };
}

async function run(steps, options = {}) {
  const { url, requests } = await modelServer(steps);
  const engine = testEngine({
    providers: { openai: { apiKey: 'key', baseURL: url, ...options } },
    models: { retryDelayMs: 0 },
  });
  const ran = await addTool(engine, 'look', ({ n }) => `saw ${n}`);
  const chunks = await collect(engine.runStream('Hi'));
  const next = requests[1]?.body.messages ?? [];
  return {
    ran,
    requests,
    chunks,
    output: chunks.at(-1).output,
    turn: next.find(({ role }) => role === 'assistant'),
    results: next.filter(({ role }) => role === 'tool'),
  };
}

describe('tool calls', () => {
  const [one, two] = ['{"n":1}', '{"n":2}'];
  test.each([
    [
      'interleaved by index',
      piece(0, 'a', 'look', '{"n"'),
      piece(1, 'b', 'look', two),
      piece(0, '', _, ':1}'),
    ],
    ['interleaved by id', piece(0, 'a', 'look', '{"n"'), piece(0, 'b', 'look', two), piece(0, 'a', _, ':1}')],
    ['with no index', piece(_, 'a', 'look', one), piece(_, 'b', 'look', '{"n"'), piece(_, _, _, ':2}')],
    ['with no id', piece(0, _, 'look', one), piece(1, _, 'look', two)],
    ['with neither', piece(_, _, 'look', one), piece(_, _, 'look', two)],
    ['with one id', piece(0, 'a', 'look', one), piece(1, 'a', 'look', two)],
    ['with one id and index', piece(0, 'a', 'look', one), piece(0, 'a', 'look', two)],
    [
      'with repeated names',
      piece(0, 'a', 'look', '{"n"'),
      piece(0, 'a', 'look', ':1}'),
      piece(1, 'b', 'look', two),
    ],
    [
      'with an id for each fragment',
      piece(0, 'a', 'look', '{"n"'),
      piece(0, 'x', _, ':1}'),
      piece(1, 'b', 'look', two),
    ],
    [
      'with one sent twice',
      piece(0, 'a', 'look', one),
      piece(0, 'a', 'look', one),
      piece(1, 'b', 'look', { n: 2 }),
    ],
    [
      'with {} before and after their arguments',
      piece(0, 'a', 'look', '{}'),
      piece(0, _, _, '{"n"'),
      piece(0, _, _, ':1}'),
      piece(0, _, _, '{}'),
      piece(1, 'b', 'look', {}),
      piece(1, 'b', 'look', two),
    ],
    [
      'with their arguments repeated at the end',
      piece(0, 'a', 'look', '{"n"'),
      piece(0, _, _, ':1}'),
      piece(1, 'b', 'look', two),
      piece(0, _, _, one),
    ],
    [
      'with all so far in each fragment',
      piece(0, 'a', 'look', ''),
      piece(0, _, _, '{"n"'),
      piece(0, _, _, one),
      piece(1, 'b', 'look', '{'),
      piece(1, 'b', 'look', two),
      piece(1, 'b', 'look', two),
    ],
  ])('two calls %s both run, though the finish reason is stop', async (_name, ...deltas) => {
    const { turn, results } = await run([stream('stop', ...deltas), says('ok')]);
    const ids = turn.tool_calls.map(({ id }) => id);
    expect(turn.tool_calls.map((call) => call.function.arguments)).toEqual([one, two]);
    expect(new Set(ids).size).toBe(2);
    expect(results).toMatchObject(ids.map((id, at) => ({ tool_call_id: id, content: `saw ${at + 1}` })));
  });

  test.each([
    [['null'], {}],
    [['{"n":', '{"n":', '{}', '}}'], { n: { n: {} } }],
  ])('the fragments %j are the arguments %j', async (fragments, input) => {
    const { chat } = await connected([
      stream('stop', ...fragments.map((json) => piece(0, 'a', 'look', json))),
    ]);
    expect(toolCallsOf((await chat()).message)).toEqual([{ ...use('a'), input }]);
  });

  test("Mistral gets ids of nine characters, and no user's message straight after a result", async () => {
    const ids = ['toolu_01', 'D681PevKs'];
    const messages = [
      foreign(...ids.map((id) => use(id))),
      ...ids.map((id) => result(id)),
      userText('Well?'),
    ];
    const { body } = await intercepted({ id: 'mine', baseURL: 'https://api.mistral.ai/v1' }, { messages });
    const sent = body.messages[0].tool_calls.map(({ id }) => id);
    expect(sent).toEqual([expect.stringMatching(/^[a-z\d]{9}$/), ids[1]]);
    expect(body.messages.map((message) => message.tool_call_id ?? message.role)).toEqual([
      'assistant',
      ...sent,
      'assistant',
      'user',
    ]);
  });

  test.each(['length', 'tool_calls'])(
    'a call cut off with %s is not run, and goes back as valid JSON',
    async (reason) => {
      const { ran, turn, results } = await run([
        stream(reason, piece(0, 'a', 'look', '{"n":"Hel')),
        says('ok'),
      ]);
      expect([ran, turn.tool_calls[0].function.arguments]).toEqual([[], '{}']);
      expect(results[0].content).toContain('cut off');
    },
  );

  test.each([
    ['has no ending', []],
    ['ends in failure', [chunk({}, 'error')]],
    ['holds an error', [{ error: { code: 502, message: 'down' } }]],
  ])('nothing is kept of a stream that %s', async (_name, ending) => {
    const { ran, requests, chunks } = await run([
      [chunk({ content: 'Half', ...LOOK }), ...ending],
      says('Whole'),
    ]);
    expect([ran, shownText(chunks), requests[1].body]).toEqual([[], 'Whole', requests[0].body]);
  });

  test('foreign ids, names and schemas are made acceptable, and an alias maps back', async () => {
    const inputSchema = { anyOf: [{ properties: { a: { type: 'string' } } }] };
    const { chat, requests } = await connected([
      (body) => dialects.openai.call(body.tools[0].function.name, { a: 'x' }),
    ]);
    const ids = ['functions.Bash:0', 'x'.repeat(43)];
    const { message } = await chat({
      tools: [{ name: 'docs.create', description: '', inputSchema }],
      messages: [foreign(...ids.map((id) => use(id, 'docs.create'))), ...ids.map((id) => result(id))],
    });
    const {
      tools,
      messages: [turn, ...results],
    } = requests[0].body;
    expect(tools[0].function.parameters).toEqual({ type: 'object', properties: { a: { type: 'string' } } });
    for (const [
      at,
      {
        id,
        function: { name },
      },
    ] of turn.tool_calls.entries()) {
      expect(`${id} ${name}`).toMatch(/^[\w-]{1,40} [\w-]{1,64}$/);
      expect([results[at].tool_call_id, name]).toEqual([id, tools[0].function.name]);
    }
    expect(toolCallsOf(message)[0].name).toBe('docs.create');
  });
});

describe('reasoning', () => {
  const detail = (more) => ({ type: 'reasoning.text', index: 0, ...more });
  const sealed = { type: 'reasoning.encrypted', index: 0, data: 'opaque' };
  const thinking = (text) => ({ content: [{ type: 'thinking', thinking: [{ type: 'text', text }] }] });
  const block = (thinking, signature) => ({ thinking_blocks: [{ type: 'thinking', thinking, signature }] });

  test.each([
    ['DeepSeek', [{ reasoning_content: 'H' }, { reasoning_content: 'm' }], { reasoning_content: 'Hm' }],
    ['vLLM', [{ reasoning: 'Hm' }], { reasoning: 'Hm' }],
    ['Mistral', [thinking('H'), thinking('m')], thinking('Hm')],
    ['LiteLLM', [block('H', ''), block('m', ''), block('Hm', 's')], block('Hm', 's')],
    [
      'OpenRouter',
      [
        { reasoning: 'H', reasoning_details: [detail({ text: 'H', signature: '' })] },
        { reasoning: 'm', reasoning_details: [detail({ text: 'm' })] },
        { reasoning_details: [detail({ signature: 's' }), sealed, sealed] },
      ],
      { reasoning_details: [detail({ text: 'Hm', signature: 's' }), sealed, sealed] },
    ],
  ])("%s's goes back as it came, and to no one else", async (_name, deltas, replayed) => {
    const { turn, chunks } = await run([stream('tool_calls', ...deltas, LOOK), says('ok')]);
    const bare = { role: 'assistant', content: null, tool_calls: [expect.anything()] };
    expect([turn, shownText(chunks)]).toEqual([{ ...bare, ...replayed }, 'ok']);

    const { chat, call } = await connected([stream('tool_calls', ...deltas, LOOK)]);
    const messages = [(await chat()).message, result('a')];
    expect(call.onReasoning.mock.calls.join('')).toBe('Hm');
    expect((await sentFor({ messages }, { id: 'other' })).messages[0]).toEqual(bare);
    expect((await sentFor({ messages }, { models: { m: { replayReasoning: false } } })).messages[0]).toEqual(
      bare,
    );
  });

  test('a thought signature stays on its own call', async () => {
    const extra_content = { google: { thought_signature: 's' } };
    const { turn } = await run([
      stream('stop', piece(_, 'a', 'look', '{}', { extra_content }), piece(_, 'b', 'look', '{"n":1}')),
      says('ok'),
    ]);
    expect(turn.tool_calls.map((call) => call.extra_content)).toEqual([extra_content, undefined]);
  });

  test("another model's calls get what DeepSeek and Gemini demand", async () => {
    const messages = [foreign({ type: 'reasoning', text: 'private' }, use('a')), result('a')];
    expect((await sentFor({ messages }, { type: 'deepseek' })).messages[0].reasoning_content).toBe('');
    const { body } = await intercepted(
      { id: 'g', baseURL: 'https://generativelanguage.googleapis.com/v1beta/openai' },
      { messages },
    );
    expect(body.messages[0].tool_calls[0].extra_content.google.thought_signature).toMatch(/^skip_/);
  });
});

describe('requests', () => {
  test('nothing unset is sent, and rules decide the rest', async () => {
    const plain = { model: 'm', messages: [{ role: 'user', content: 'Hi' }], stream: true };
    expect(await sentFor({})).toEqual({ ...plain, stream_options: { include_usage: true } });
    const responseSchema = { type: 'object', properties: { a: {} } };
    const request = { maxOutputTokens: 9, temperature: 0, responseSchema };
    expect(await sentFor(request)).toMatchObject({
      max_completion_tokens: 9,
      temperature: 0,
      response_format: { json_schema: { schema: responseSchema } },
    });
    const models = {
      '*': { maxTokensParameter: 'max_tokens', structuredOutput: false },
      m: { omit: ['temperature', 'stream_options'], body: { seed: 1 } },
    };
    expect(await sentFor(request, { models })).toEqual({ ...plain, max_tokens: 9, seed: 1 });
  });

  test("a result's image follows all the results, or becomes a note", async () => {
    const messages = [
      foreign(use('a'), use('b')),
      result('a', image),
      result('b', { type: 'text', text: 'x' }),
    ];
    const sent = (await sentFor({ messages })).messages;
    expect(sent.map(({ role }) => role)).toEqual(['assistant', 'tool', 'tool', 'user']);
    expect(sent[3].content[1]).toEqual(imageUrl);
    const blind = (await sentFor({ messages }, { models: { m: { vision: false } } })).messages;
    expect([blind.length, blind[1].content]).toEqual([3, expect.stringContaining('cannot see images')]);
  });

  test('each file goes in the form that the API takes', async () => {
    const file = (name, bytes) => ({ type: 'file', name, data: btoa(bytes) });
    const content = [image, file('a.pdf', '%PDF-1.7'), file('a.md', 'Hello'), file('a.bin', '\0')];
    expect((await sentFor({ messages: [{ role: 'user', content }] })).messages[0].content).toEqual([
      imageUrl,
      {
        type: 'file',
        file: { filename: 'a.pdf', file_data: `data:application/pdf;base64,${btoa('%PDF-1.7')}` },
      },
      { type: 'text', text: 'File a.md:\nHello' },
      { type: 'text', text: expect.stringContaining('a.bin is left out') },
    ]);
  });
});

describe('replies', () => {
  const body = completion({ content: 'ok', images: [imageUrl] });
  test.each([
    [false, whole(body)],
    [true, whole(body)],
    [true, raw(JSON.stringify(body), 'text/event-stream')],
  ])('a whole reply is read, with its image (streaming: %s)', async (streaming, step) => {
    const { chat, call, requests } = await connected([step], { streaming });
    expect((await chat()).message.content).toEqual([
      { type: 'text', text: 'ok' },
      { ...image, mimeType: 'image/png' },
    ]);
    expect([requests[0].body.stream, 'stream_options' in requests[0].body]).toEqual([streaming, streaming]);
    expect(call.onRequest.mock.calls).toEqual([
      [{ protocol: 'openai.chatCompletions', model: 'm', streaming, body: requests[0].body }],
    ]);
    expect([call.onChunk.mock.calls, call.onText.mock.calls]).toEqual([[[body]], [['ok']]]);
  });

  test('a stream may be left open after [DONE], and may be allowed to lack a finish reason', async () => {
    const open = (_body, response) => writeEvents(response, [chunk({ content: 'ok' }), '[DONE]']);
    const { chat } = await connected([open, []], { requireFinishReason: false });
    expect(textOf((await chat()).message)).toBe('ok');
    await expect(chat()).rejects.toThrow('ended before');
  });

  test.each([
    [15, 5],
    [18, 8],
  ])('with a total of %i the whole output is %i', async (total_tokens, output) => {
    const usage = {
      prompt_tokens: 10,
      completion_tokens: 5,
      total_tokens,
      prompt_cache_hit_tokens: 4,
      completion_tokens_details: { reasoning_tokens: 3 },
    };
    const { chat } = await connected([[chunk({}, 'stop'), { choices: [], usage }]]);
    expect((await chat()).usage).toEqual({ input: 10, output, cacheRead: 4, reasoning: 3 });
  });

  test.each([
    [raw('<html>', 'text/html'), 'providers.openai.baseURL'],
    [whole({ error: { code: 400, message: 'too long' } }), '400: too long'],
    [whole({ object: 'error', message: 'too long' }, 400), '400: too long'],
    [whole([{ error: { message: 'too long' } }], 400), '400: too long'],
    [raw('gateway down', 'text/plain', 502), '502: gateway down'],
  ])('a failure keeps its reason (%#)', async (step, reason) => {
    await expect((await connected([step])).chat()).rejects.toThrow(reason);
  });

  const error = { code: 'insufficient_quota', message: 'Spent.' };
  test.each([
    ['chat', whole({ error }, 429)],
    ['chat', [{ error }]],
    ['responses', [{ type: 'response.failed', response: { error } }]],
  ])('a spent quota is not retried (%s, %#)', async (api, step) => {
    const { output, requests } = await run([step, step], { api });
    expect([output.error.code, output.error.retryable, requests.length]).toEqual([
      'PROVIDER_RATE_LIMITED',
      false,
      1,
    ]);
  });
});

describe('other calls', () => {
  const rows = (...vectors) =>
    whole({ data: vectors.map((embedding, index) => ({ index, embedding })).reverse() });

  test('embeddings are floats, in order and in batches, and never zeros', async () => {
    const ten = Array.from({ length: 10 }, (_item, at) => [at + 1]);
    const { adapter, call, requests } = await connected([rows(...ten), rows([11]), rows([0, 0])], {
      type: 'qwen',
    });
    expect(await adapter.embed({ model: 'e', texts: [...'abcdefghijk'] }, call)).toEqual([...ten, [11]]);
    expect(requests[1].body).toEqual({ model: 'e', input: ['k'], encoding_format: 'float' });
    await expect(adapter.embed({ model: 'e', texts: ['a'] }, call)).rejects.toThrow('zeros');
  });

  test('ranks, draws and lists', async () => {
    const { adapter, call, requests } = await connected([
      whole({
        results: [
          { index: 0, relevance_score: 0.1 },
          { index: 1, relevance_score: 0.9 },
        ],
      }),
      whole({ data: [{ b64_json: PNG }, { url: 'https://example.com/a.png' }] }),
      whole({ data: [{ id: 'm' }] }),
    ]);
    expect(await adapter.rerank({ model: 'r', query: 'q', documents: ['a', 'b'], limit: 1 }, call)).toEqual([
      { index: 1, score: 0.9 },
    ]);
    expect(await adapter.generateImage({ model: 'i', prompt: 'p', count: 2 }, call)).toEqual([
      { ...image, mimeType: 'image/png' },
      { type: 'image', url: 'https://example.com/a.png' },
    ]);
    expect(await adapter.listModels(call)).toEqual(['m']);
    expect(requests.map(({ url, body }) => [url, body])).toEqual([
      ['/rerank', { model: 'r', query: 'q', documents: ['a', 'b'], top_n: 1 }],
      ['/images/generations', { model: 'i', prompt: 'p', n: 2 }],
      ['/models', undefined],
    ]);
  });

  test.each([
    ['openai.chatCompletions', '/chat/completions', true, [chunk({ content: 'a' }), chunk({}, 'stop')]],
    ['openai.responses', '/responses', true, [{ type: 'response.new_kind' }, { type: 'response.completed' }]],
    ['openai.embeddings', '/embeddings', false, [{ data: [] }]],
    ['openai.models', '/models', false, [{ data: [] }]],
  ])("forwards %s with our key and not the client's", async (protocol, url, streaming, objects) => {
    const { forward, requests } = await connected([streaming ? objects : whole(objects[0])]);
    expect(
      await forward(protocol, streaming, { headers: { 'OpenAI-Beta': 'b', authorization: 'theirs' } }),
    ).toEqual(objects);
    expect(requests[0]).toMatchObject({ url, headers: { authorization: 'Bearer key', 'openai-beta': 'b' } });
  });

  test('a forwarded call fails as a chat does', async () => {
    const { forward } = await connected([
      whole({}, 404),
      [{ error: { code: 429 } }],
      [chunk({ content: 'a' })],
    ]);
    for (const failure of [
      { details: { status: 404 } },
      { details: { status: 429 } },
      { code: 'PROVIDER_UNAVAILABLE' },
    ])
      await expect(forward('openai.chatCompletions', true)).rejects.toMatchObject(failure);
  });
});

describe('presets', () => {
  test.each([
    ['qwen', 'DASHSCOPE_API_KEY', 'https://dashscope.aliyuncs.com/compatible-mode/v1'],
    ['deepseek', 'DEEPSEEK_API_KEY', 'https://api.deepseek.com'],
    ['openrouter', 'OPENROUTER_API_KEY', 'https://openrouter.ai/api/v1'],
    ['vllm', 'VLLM_API_KEY', 'http://localhost:8000/v1'],
    ['litellm', 'LITELLM_API_KEY', 'http://localhost:4000/v1'],
    ['openai', 'OPENAI_API_KEY', 'https://api.openai.com/v1'],
  ])('%s reads %s, which goes to no other server', async (type, variable, baseURL) => {
    vi.stubEnv(variable.replace('API_KEY', 'BASE_URL'), '');
    for (const name of ['API_KEY', 'ADMIN_KEY', 'ORG_ID']) vi.stubEnv(`OPENAI_${name}`, 'secret');
    vi.stubEnv('OPENAI_CUSTOM_HEADERS', 'x-key: secret');
    vi.stubEnv(variable, 'own');
    const { url, headers } = await intercepted({ type });
    expect([url, headers.authorization]).toEqual([`${baseURL}/chat/completions`, 'Bearer own']);
    expect(JSON.stringify(headers).includes('secret')).toBe(type === 'openai');
    const elsewhere = await intercepted({ id: 'mine', type, baseURL: 'https://example.com' });
    expect(JSON.stringify(elsewhere.headers)).not.toMatch(/secret|authorization/);
  });

  test.each([
    [{}, '/openai/v1/chat/completions'],
    [{ apiVersion: '2024-10-21' }, '/openai/deployments/a%2Fb/chat/completions?api-version=2024-10-21'],
    [{ apiVersion: '2025-04-01', api: 'responses' }, '/openai/responses?api-version=2025-04-01'],
  ])('Azure with %j calls %s', async (options, path) => {
    const { url, headers } = await intercepted(
      { type: 'azure', apiKey: 'key', baseURL: 'https://example.com', ...options },
      { model: 'a/b' },
    );
    expect([url, headers['api-key'], headers.authorization]).toEqual([
      `https://example.com${path}`,
      'key',
      undefined,
    ]);
  });

  test('credentials may be in the headers or the address', async () => {
    expect((await intercepted({ headers: { Authorization: 'Token t' } })).headers.authorization).toBe(
      'Token t',
    );
    expect(await intercepted({ id: 'mine', baseURL: 'https://a:b@example.com' })).toMatchObject({
      url: 'https://example.com/chat/completions',
      headers: { authorization: `Basic ${btoa('a:b')}` },
    });
  });

  test.each([
    ['qwen', 'DASHSCOPE_API_KEY'],
    ['azure', 'AZURE_OPENAI_ENDPOINT'],
  ])('%s says that it lacks %s', (type, variable) => {
    vi.stubEnv('OPENAI_API_KEY', 'secret');
    vi.stubEnv(variable, '');
    expect(() => using({ type }).adapter.checkReady()).toThrow(variable);
  });
});
