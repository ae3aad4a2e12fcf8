import { afterEach, describe, expect, test, vi } from 'vitest';
import { textOf, userText } from '../../src/protocol/messages.js';
import { createAdapter } from '../../src/providers/families.js';
import { modelServer, strictServer } from '../support/model-server.js';

const look = { name: 'look', description: 'Looks', inputSchema: { type: 'object' } };
const said = (text) => ({ role: 'assistant', content: [{ type: 'text', text }] });
const called = { role: 'assistant', content: [{ type: 'tool-call', id: 'c1', name: 'look', input: {} }] };
const result = { role: 'tool', callId: 'c1', name: 'look', content: [{ type: 'text', text: 'ok' }] };
const chunk = (delta, finish_reason = null) => ({ choices: [{ index: 0, delta, finish_reason }] });

afterEach(() => vi.unstubAllEnvs());

/** Makes calls to one adapter, and gives each reply with what was sent, streamed and warned of. */
function asker(type, settings) {
  const adapter = createAdapter(type, settings);
  return async (request = {}) => {
    const heard = { text: '', reasoning: '', warnings: [], body: undefined };
    const reply = await adapter.chat(
      { model: adapter.defaultModel ?? 'm', messages: [userText('Hi')], tools: [], ...request },
      {
        signal: new AbortController().signal,
        onText: (delta) => {
          heard.text += delta;
        },
        onReasoning: (delta) => {
          heard.reasoning += delta;
        },
        onActivity() {},
        onWarning: (message) => heard.warnings.push(message),
        onRequest: ({ body }) => {
          heard.body = JSON.parse(JSON.stringify(body));
        },
      },
    );
    return { ...reply, ...heard };
  };
}

async function on(family, script = () => 'Hello.', settings = {}) {
  const server = await strictServer(family, script, { retiredModels: true });
  const paths = () => server.requests.map(({ path }) => path.split('/').at(-1));
  return { ...server, paths, ask: asker(family, { ...server.settings, ...settings }) };
}

async function streaming(type, events, settings = {}) {
  const { url } = await modelServer(Array(3).fill(events));
  return asker(type, { apiKey: 'key', baseURL: url, ...settings });
}

describe("OpenAI's two APIs", () => {
  /** The provider has no address of its own, and its `fetch` takes each request to the loopback server. */
  async function atHome(settings = {}) {
    const server = await on('openai');
    const reroute = (address, init) => fetch(server.url + new URL(address).pathname, init);
    return { ...server, ask: asker('openai', { apiKey: 'key', fetch: reroute, ...settings }) };
  }

  test.each([
    ['gpt-6-luna', 'responses'],
    ['gpt-7', 'responses'],
    ['gpt-5.6-sol', 'responses'],
    ['gpt-5-pro', 'responses'],
    ['gpt-5-mini', 'completions'],
    ['gpt-4.1', 'completions'],
  ])('at its own address %s goes to %s', async (model, path) => {
    const { ask, paths } = await atHome();
    await ask({ model, tools: [look] });
    expect(paths()).toEqual([path]);
  });

  test('settings that were written for chat start on it', async () => {
    const { ask, paths } = await atHome({ models: { '*': { body: { reasoning_effort: 'none' } } } });
    await ask();
    expect(paths()).toEqual(['completions']);
  });

  test('at another address a model starts on chat, and is switched once', async () => {
    const { settings, paths } = await on('openai');
    vi.stubEnv('OPENAI_BASE_URL', settings.baseURL);
    const ask = asker('openai', {
      apiKey: 'key',
      models: { 'gpt-6-luna': { body: { reasoning_effort: 'low' } } },
    });
    const { body, text } = await ask({ tools: [look] });
    await ask({ tools: [look] });
    await ask({ model: 'gpt-4.1', tools: [look] });
    expect(paths()).toEqual(['completions', 'responses', 'responses', 'completions']);
    expect([text, body.reasoning, body.reasoning_effort]).toEqual(['Hello.', { effort: 'low' }, undefined]);
  });

  test('an explicit api decides alone', async () => {
    const { ask, paths } = await atHome({ api: 'chat' });
    await expect(ask({ tools: [look] })).rejects.toMatchObject({ details: { status: 400 } });
    expect(paths()).toEqual(['completions']);
  });

  test('a proxy without Responses fails with the first refusal', async () => {
    const { ask } = await on('vllm', [{ fail: { message: 'Use /v1/responses.' } }]);
    await expect(ask()).rejects.toThrow('Use /v1/responses.');
  });

  test('only a model that may reason is asked for sealed reasoning', async () => {
    const { ask } = await on('openai', undefined, { api: 'responses' });
    expect((await ask({ model: 'gpt-4.1' })).body.include).toBeUndefined();
    expect((await ask()).body.include).toEqual(['reasoning.encrypted_content']);
  });
});

describe('Claude', () => {
  test('bound thinking survives a change of the system prompt, beside configured betas', async () => {
    const { ask, refusals, requests } = await on('anthropic', undefined, {
      headers: { 'Anthropic-Beta': 'mine' },
    });
    const { message } = await ask({ system: 'One.' });
    await ask({ system: 'Two.', messages: [userText('Hi'), message, userText('Again')] });
    expect(refusals).toEqual([]);
    expect(requests[1].body.messages[1].content[0].type).toBe('thinking');
    expect(requests[1].headers['anthropic-beta']).toBe('thinking-binding-controls-2026-08-01, mine');
  });

  test('the beta goes when its field is omitted, and older models get neither', async () => {
    const { ask, requests } = await on('anthropic');
    await ask({ omit: ['thinking.block_binding'] });
    await ask({ model: 'claude-sonnet-4-5-20250929' });
    expect(requests.map(({ body, headers }) => [body.thinking, headers['anthropic-beta']])).toEqual([
      [{ type: 'adaptive' }, undefined],
      [undefined, undefined],
    ]);
  });

  test('a temperature is left out with a warning, unless an earlier API version is named', async () => {
    const request = { model: 'claude-sonnet-4-6', temperature: 0.2 };
    const { body, warnings } = await (await on('anthropic')).ask(request);
    expect([body.temperature, warnings]).toEqual([undefined, [expect.stringContaining('temperature')]]);
    const earlier = await on('anthropic', undefined, { headers: { 'anthropic-version': '2023-06-01' } });
    expect((await earlier.ask(request)).body.temperature).toBe(0.2);
  });

  test.each([
    ['claude-sonnet-5-5', 64_000],
    ['claude-haiku-4-5', 32_000],
    ['claude-3-5-haiku-latest', 8_192],
    ['another-vendor', 8_192],
  ])('%s may write %d tokens', async (model, tokens) => {
    expect((await (await on('anthropic')).ask({ model })).body.max_tokens).toBe(tokens);
  });

  test.each([true, false])(
    'a paused turn goes back as it came, and is one reply (streaming: %s)',
    async (streaming) => {
      const { ask, requests } = await on('anthropic', [{ text: 'Searching. ', cut: 'pause' }, 'It is 42.'], {
        streaming,
      });
      const reply = await ask();
      expect([reply.finishReason, textOf(reply.message), reply.text]).toEqual([
        'stop',
        'Searching. It is 42.',
        'Searching. It is 42.',
      ]);
      expect(requests[1].body.messages.at(-1).content.map(({ type }) => type)).toContain('server_tool_use');
      expect(reply.usage.input).toBe(requests[0].tokens + requests[1].tokens);
    },
  );

  test.each([
    ['unions', 16, { type: ['string', 'null'] }, true],
    ['optional fields', 24, { type: 'string' }, false],
  ])('an output schema with too many %s, %d, is left to the prompt', async (_, limit, field, isRequired) => {
    const { ask } = await on('anthropic');
    const formatWith = async (length) => {
      const names = Array.from({ length }, (_, index) => `f${index}`);
      const properties = Object.fromEntries(names.map((name) => [name, field]));
      const responseSchema = { type: 'object', properties, required: isRequired ? names : [] };
      return (await ask({ responseSchema })).body.output_config?.format.type;
    };
    expect([await formatWith(limit - 1), await formatWith(limit)]).toEqual(['json_schema', undefined]);
  });

  test('a turn that never stops pausing counts as cut off', async () => {
    const { ask, requests } = await on('anthropic', () => ({ text: 'More.', cut: 'pause' }));
    expect([(await ask()).finishReason, requests.length]).toEqual(['length', 11]);
  });
});

describe('effort', () => {
  const thinking = (thinkingConfig) => ({ generationConfig: { thinkingConfig } });

  test.each([
    ['openai', 'gpt-5', 'none', { reasoning_effort: 'minimal' }],
    ['openai', 'gpt-5.2', 'max', { reasoning_effort: 'xhigh' }],
    ['openai', 'gpt-6-luna', 'minimal', { reasoning_effort: 'low' }],
    ['anthropic', 'claude-sonnet-5-5', 'xhigh', { output_config: { effort: 'xhigh' } }],
    ['anthropic', 'claude-sonnet-5-5', 'none', { thinking: { type: 'between_tools' } }],
    [
      'anthropic',
      'claude-opus-5-5',
      'none',
      { thinking: { type: 'adaptive' }, output_config: { effort: 'low' } },
    ],
    [
      'anthropic',
      'claude-sonnet-4-6',
      'high',
      { thinking: { type: 'adaptive' }, output_config: { effort: 'high' } },
    ],
    ['anthropic', 'claude-haiku-4-5', 'low', { thinking: { type: 'enabled', budget_tokens: 2_048 } }],
    ['gemini', 'gemini-flash-latest', 'max', thinking({ thinkingLevel: 'HIGH' })],
    ['gemini', 'gemini-2.5-flash', 'none', thinking({ thinkingBudget: 0 })],
    ['ollama', 'qwen3', 'none', { think: false }],
    ['ollama', 'gpt-oss:20b', 'max', { think: 'high' }],
  ])('%s sends %s the nearest to %s', async (family, model, effort, fields) => {
    expect((await (await on(family)).ask({ model, effort })).body).toMatchObject(fields);
  });

  test.each([
    ['openrouter', { reasoning: { effort: 'high' } }],
    ['qwen', { enable_thinking: true }],
    ['deepseek', { thinking: { type: 'enabled' }, reasoning_effort: 'high' }],
  ])('%s has fields of its own', async (type, fields) => {
    const ask = await streaming(type, [chunk({ content: 'Hi' }, 'stop')]);
    expect((await ask({ effort: 'high' })).body).toMatchObject(fields);
  });

  test('a model without levels gets none, and the caller a warning', async () => {
    const { body, warnings } = await (await on('openai')).ask({ model: 'gpt-4.1', effort: 'high' });
    expect([body.reasoning_effort, warnings]).toEqual([undefined, [expect.stringContaining('effort')]]);
  });

  test("it wins over the model's rule, and keeps that rule's other fields", async () => {
    const body = thinking({ thinkingBudget: 9, includeThoughts: true });
    const { ask } = await on('gemini', undefined, { models: { '*': { body } } });
    expect((await ask({ effort: 'low' })).body.generationConfig).toEqual({
      thinkingConfig: { thinkingLevel: 'LOW', includeThoughts: true },
    });
  });
});

describe.each([
  ['openai', { api: 'chat', defaultModel: 'gpt-4.1' }],
  ['openai', { api: 'responses' }],
  ['anthropic', {}],
  ['gemini', {}],
  ['ollama', {}],
  ['vllm', {}],
])('%s %j', (family, settings) => {
  test("its own provider options are added over the model's rule, less what is omitted", async () => {
    const field = family === 'gemini' ? 'generationConfig' : 'metadata';
    const models = { '*': { body: { [field]: { seed: '1', topK: '1' } } } };
    const { ask } = await on(family, undefined, { ...settings, models });
    const providerOptions = { [family]: { [field]: { seed: '2', gone: 'x' } }, other: { foreign: 1 } };
    const { body } = await ask({ providerOptions, omit: [`${field}.gone`, 'no.such'] });
    expect([body[field], body.foreign]).toEqual([{ seed: '2', topK: '1' }, undefined]);
    expect(providerOptions[family][field].gone).toBe('x');
  });

  test('withheld tools cannot be called, and stay declared where the API can forbid them', async () => {
    const { ask, requests } = await on(family, () => ({ text: 'Hi.', calls: [{ name: 'look' }] }), settings);
    const offered = await ask({ tools: [look] });
    const withheld = await ask({ withheldTools: [look] });
    expect([offered.finishReason, withheld.finishReason]).toEqual(['tool-calls', 'stop']);
    expect(requests[1].body.tools).toEqual(family === 'ollama' ? undefined : requests[0].body.tools);
  });

  test('a function gives the headers of each request, in place of a key', async () => {
    let serial = 0;
    const headers = async () => ({ Authorization: `Bearer token-${++serial}` });
    const { ask, requests } = await on(family, undefined, { ...settings, apiKey: undefined, headers });
    await ask();
    await ask();
    expect(requests.map(({ headers }) => headers.authorization)).toEqual([
      'Bearer token-1',
      'Bearer token-2',
    ]);
    expect(Object.keys(requests[0].headers).filter((name) => name.endsWith('api-key'))).toEqual([]);
  });

  test('one that fails, or gives no headers, is named in the error', async () => {
    const headers = vi.fn().mockRejectedValueOnce(new Error('no token')).mockReturnValue({ a: 'secret\nb' });
    const { ask } = await on(family, undefined, { ...settings, headers });
    await expect(ask()).rejects.toMatchObject({
      retryable: true,
      message: expect.stringMatching(/headers.*no token/),
    });
    await expect(ask()).rejects.toMatchObject({
      code: 'INVALID_CONFIG',
      message: expect.not.stringContaining('secret'),
    });
  });

  test('neighbouring messages of one role are joined', async () => {
    const { ask, requests } = await on(family, undefined, settings);
    await ask({ messages: [userText('a'), said(''), userText('b'), said('c'), said('d'), userText('e')] });
    const { messages, contents, input } = requests[0].body;
    const roles = (messages ?? contents ?? input).map(({ role }) => role === 'user');
    // Responses has an item for each of an assistant's texts.
    expect(roles).toEqual(input ? [true, false, false, true] : [true, false, true]);
    expect(
      requests[0].turns
        .map(({ text }) => text)
        .join('')
        .replace(/\s/g, ''),
    ).toBe('abcde');
  });

  if (family !== 'ollama')
    test('a reply that a filter ended is a refusal, and none of its calls is kept', async () => {
      const { ask } = await on(
        family,
        [{ text: 'First', calls: [{ name: 'look' }], cut: 'filter' }],
        settings,
      );
      const { finishReason, message } = await ask({ tools: [look] });
      expect([finishReason, message.content.filter(({ type }) => type === 'tool-call')]).toEqual([
        'refusal',
        [],
      ]);
    });
});

test.each([
  ['CONTINUATION', 'length'],
  ['TOO_MANY_TOOL_CALLS', 'length'],
  ['RECITATION', 'refusal'],
  ['OTHER', 'refusal'],
])("Gemini's %s is %s, and it is told to store nothing", async (finishReason, ours) => {
  const ask = await streaming('gemini', [
    { candidates: [{ content: { parts: [{ text: 'Half' }] }, finishReason }] },
  ]);
  expect(await ask()).toMatchObject({ finishReason: ours, body: { store: false } });
});

test('vLLM gets no response_format beside tools, and roles that alternate after a result', async () => {
  const { ask } = await on('vllm');
  const responseSchema = { type: 'object' };
  expect((await ask({ responseSchema })).body.response_format.type).toBe('json_schema');
  const { body } = await ask({
    responseSchema,
    tools: [look],
    messages: [userText('a'), called, result, userText('b')],
  });
  expect(body.response_format).toBeUndefined();
  expect(body.messages.map(({ role }) => role)).toEqual(['user', 'assistant', 'tool', 'assistant', 'user']);
});

test('OpenRouter gets cache marks for Claude alone', async () => {
  const ask = await streaming('openrouter', [chunk({ content: 'Hi' }, 'stop')]);
  const messages = [userText('a'), said('b'), userText('c'), called, result];
  const marks = async (model) =>
    (await ask({ model, system: 'Be brief.', messages })).body.messages.map((message) =>
      JSON.stringify(message).includes('"cache_control":{"type":"ephemeral"}'),
    );
  expect(await marks('anthropic/claude-sonnet-5.5')).toEqual([true, false, false, true, false, true]);
  expect(await marks('openai/gpt-6-luna')).not.toContain(true);
});

test('a model that is known to take only text gets a note for an image, and the caller a warning', async () => {
  const messages = [{ role: 'user', content: [{ type: 'image', data: 'iVBORw0KGgo=' }] }];
  const { body, warnings } = await (await on('ollama')).ask({ messages });
  expect(body.messages).toEqual([{ role: 'user', content: expect.stringContaining('left out') }]);
  expect(warnings).toEqual([expect.stringContaining('vision')]);
});

describe('<think> blocks', () => {
  const inPieces = (text, size) => [
    ...text.match(new RegExp(`.{1,${size}}`, 'gs')).map((content) => chunk({ content })),
    chunk({}, 'stop'),
  ];
  const reasoningOf = ({ content }) =>
    content.flatMap(({ type, text }) => (type === 'reasoning' ? text : [])).join('');

  describe.each([1, 3, 1_000])('in pieces of %d', (size) => {
    test.each([
      ['\n<think>{"a": 1} < 2</think>\n\n{"a": 2}', '{"a": 1} < 2', '{"a": 2}', 'stop'],
      ['<think>a</think><think>b</think>c', 'ab', 'c', 'stop'],
      ['<think>A draft: {"a": 1} </thi', 'A draft: {"a": 1} </thi', '', 'length'],
      [' <thin ice', '', ' <thin ice', 'stop'],
      ['<th', '', '<th', 'stop'],
      ['Write <think>\nx\n</think>\n so.', '', 'Write <think>\nx\n</think>\n so.', 'stop'],
      ['It ends with `</think>`.', '', 'It ends with `</think>`.', 'stop'],
    ])('%j', async (sent, reasoning, text, finishReason) => {
      const reply = await (await streaming('vllm', inPieces(sent, size)))();
      expect(reply).toMatchObject({ reasoning, text, finishReason });
      expect([reasoningOf(reply.message), textOf(reply.message)]).toEqual([reasoning, text]);
    });
  });

  test('one that the template opened is no part of the answer', async () => {
    const { message } = await (await streaming('vllm', inPieces('A draft.\n</think>\n\nThe answer.', 5)))();
    expect([reasoningOf(message), textOf(message)]).toEqual(['A draft.\n', 'The answer.']);
  });

  test('one goes back with its tool calls', async () => {
    const { ask } = await on('vllm', [{ text: 'Looking.', calls: [{ name: 'look', id: 'c1' }] }, 'Done.']);
    const { message } = await ask({ tools: [look] });
    const { body } = await ask({ tools: [look], messages: [userText('Hi'), message, result] });
    expect(body.messages[1].content).toMatch(/^<think>.+<\/think>/);
  });

  test("Ollama's are read too", async () => {
    const reply = await (await on('ollama', ['<think>Hm.</think>Yes.'])).ask();
    expect([reply.text, textOf(reply.message)]).toEqual(['Yes.', 'Yes.']);
  });
});
