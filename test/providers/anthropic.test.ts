import { describe, expect, test, vi } from 'vitest';
import { userText } from '../../src/protocol/messages.js';
import { AnthropicProviderAdapter } from '../../src/providers/anthropic/adapter.js';
import { addTool, collect, shownText, testEngine } from '../support/engine.js';
import { dialects, modelServer, writeEvents } from '../support/model-server.js';

const { text: says, call: calls } = dialects.anthropic;
const PNG = 'iVBORw0KGgoAAAAN';
const PDF = btoa('%PDF-1.7');
const tools = [{ name: 'look', description: 'Looks', inputSchema: {} }];
const use = (id, name = 'look') => ({ type: 'tool-call', id, name, input: {} });
const result = (callId, content = [{ type: 'text', text: 'seen' }]) => ({
  role: 'tool',
  callId,
  name: 'look',
  content,
});
const foreign = (...content) => ({ role: 'assistant', content, origin: { provider: 'other', model: 'm' } });
const whole =
  (body, status = 200) =>
  (_, response) =>
    void response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));

/** Each block is its opening, then its deltas. */
const stream = (stop_reason, ...blocks) => [
  { type: 'message_start', message: { usage: { input_tokens: 1 } } },
  ...blocks.flatMap(([content_block, ...deltas], index) => [
    { type: 'content_block_start', index, content_block },
    ...deltas.map((delta) => ({ type: 'content_block_delta', index, delta })),
  ]),
  { type: 'message_delta', delta: { stop_reason } },
  { type: 'message_stop' },
];

async function connected(steps, options = {}) {
  const { url, requests } = await modelServer(steps);
  const adapter = new AnthropicProviderAdapter({ apiKey: 'key', baseURL: url, ...options });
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
    adapter.chat({ model: 'm', messages: [userText('Hi')], tools, ...request }, call);
  return { adapter, call, chat, requests };
}

async function sentFor(request, options = {}) {
  const { chat, requests } = await connected([says('ok')], options);
  await chat(request);
  return requests[0].body;
}

async function engineOn(steps, options = {}) {
  const { url, requests } = await modelServer(steps);
  const providers = { anthropic: { apiKey: 'key', baseURL: url, ...options } };
  return { engine: testEngine({ providers, models: { retryDelayMs: 0 } }), requests };
}

describe('replay', () => {
  const blocks = [
    { type: 'thinking', thinking: '', signature: 'sig-1' },
    { type: 'server_tool_use', id: 'srv_1', name: 'web_search', input: { query: 'q' } },
    { type: 'future_result', text: 'not the answer', data: { hits: [1] } },
    { type: 'tool_use', id: 'toolu_1', name: 'look', input: { at: 1 } },
    { type: 'redacted_thinking', data: 'opaque' },
    { type: 'thinking', thinking: 'And again', signature: 'sig-2' },
    { type: 'tool_use', id: 'toolu_2', name: 'look', input: {} },
  ];
  const streamed = stream(
    'end_turn',
    [{ ...blocks[0], signature: '' }, { signature: 'sig-1' }],
    [{ ...blocks[1], input: {} }, { partial_json: '{"query":"q"}' }],
    [blocks[2]],
    [{ ...blocks[3], input: {} }, { partial_json: '{"at"' }, { partial_json: ':1}' }],
    [blocks[4]],
    [{ type: 'thinking', thinking: '' }, { thinking: 'And ' }, { thinking: 'again' }, { signature: 'sig-2' }],
    [blocks[6], { partial_json: '' }],
  ).toSpliced(1, 0, { type: 'future_event', delta: 3 });

  test.each([
    [true, streamed],
    [false, whole({ type: 'message', content: blocks, stop_reason: 'tool_use' })],
  ])('every block goes back unchanged and in order (streaming: %s)', async (streaming, step) => {
    const { engine, requests } = await engineOn([step, says('Done')], { streaming });
    const ran = await addTool(engine, 'look', () => 'seen');
    expect(shownText(await collect(engine.runStream('Look')))).toBe('Done');
    expect(ran).toEqual([{ at: 1 }, {}]);
    const { messages, stream } = requests[1].body;
    expect([stream, messages[1].content]).toEqual([streaming, blocks]);
    expect(messages[2].content.map((block) => block.tool_use_id)).toEqual(['toolu_1', 'toolu_2']);
  });

  test.each([
    ['streamed', stream('max_tokens', [blocks[6], { partial_json: '{"path":"a.md","content":"Hel' }])],
    ['whole', whole({ content: [{ ...blocks[6], input: { path: 'a.md' } }], stop_reason: 'max_tokens' })],
  ])('a %s call that was cut off is answered with an error, and not run', async (_, step) => {
    const { engine, requests } = await engineOn([step, says('Sorry')]);
    const ran = await addTool(engine, 'look', () => 'seen');
    await engine.run('Look');
    const [, asked, answered] = requests[1].body.messages;
    expect([ran, asked.content[0].input, answered.content[0].is_error]).toEqual([[], {}, true]);
    expect(answered.content[0].content[0].text).toContain('cut off');
  });

  test('thinking that was cut off is not sent back', async () => {
    const { chat, requests } = await connected([
      stream('max_tokens', [{ type: 'thinking', thinking: 'So' }]),
      says('ok'),
    ]);
    const { message, finishReason } = await chat();
    await chat({ messages: [userText('Hi'), message, userText('Well?')] });
    expect([finishReason, requests[1].body.messages.map(({ role }) => role)]).toEqual(['length', ['user']]);
  });

  test("another family's history gets valid, unique ids and loses its reasoning", async () => {
    const thought = { type: 'reasoning', text: 'secret', providerMetadata: { signature: 'theirs' } };
    const id = 'functions.Bash:0';
    const messages = [userText('Hi'), foreign(thought, use(id)), result(id), foreign(use(id)), result(id)];
    const body = await sentFor({ messages });
    const ids = body.messages.slice(1).map(({ content: [block] }) => block.id ?? block.tool_use_id);
    expect(ids).toEqual([ids[0], ids[0], ids[2], ids[2]]);
    expect(ids[0]).not.toBe(ids[2]);
    expect(ids.join('')).toMatch(/^[\w-]+$/);
    expect(JSON.stringify(body)).not.toMatch(/secret|theirs/);
  });

  test('a thinking budget waits until a tool loop from another family has ended', async () => {
    const thinking = { type: 'enabled', budget_tokens: 10_000 };
    const options = { models: { m: { body: { thinking } } } };
    const loop = [userText('Hi'), foreign(use('a')), result('a')];
    expect(await sentFor({ messages: loop }, options)).not.toHaveProperty('thinking');
    const after = await sentFor(
      { messages: [...loop, foreign({ type: 'text', text: 'ok' }), userText('More')] },
      options,
    );
    expect([after.thinking, after.max_tokens]).toEqual([thinking, 18_192]);
  });

  test('with no tools on offer, those in the history are declared and forbidden', async () => {
    const body = await sentFor({ tools: [], messages: [userText('Hi'), foreign(use('a')), result('a')] });
    expect(body).toMatchObject({ tools: [{ name: 'look' }], tool_choice: { type: 'none' } });
    expect(await sentFor({ tools: [] })).not.toHaveProperty('tools');
  });
});

describe('streams', () => {
  const unfinished = says('Half').slice(0, -2);
  const overloaded = [
    ...unfinished,
    { type: 'error', error: { type: 'overloaded_error', message: 'Overloaded' } },
  ];

  test('an overload in mid-stream is retried, and its text is void', async () => {
    const { engine, requests } = await engineOn([overloaded, says('Whole')]);
    expect(shownText(await collect(engine.runStream('Hi')))).toBe('Whole');
    expect(requests[1].body).toEqual(requests[0].body);
  });

  test('the terminal event is required unless the provider opts out', async () => {
    await expect((await connected([unfinished])).chat()).rejects.toMatchObject({ retryable: true });
    const { chat } = await connected([unfinished, []], { requireFinishReason: false });
    expect((await chat()).message.content).toEqual([{ type: 'text', text: 'Half' }]);
    await expect(chat()).rejects.toThrow('ended before');
  });

  test('a call whose id the conversation has used gets another', async () => {
    const { chat } = await connected([calls('look', {})]);
    const { message } = await chat({
      messages: [userText('Hi'), foreign(use('toolu_1')), result('toolu_1')],
    });
    expect(message.content).toEqual([use(expect.stringMatching(/^call_/))]);
  });

  test('a call that a refusal interrupted is dropped', async () => {
    const { chat } = await connected([
      stream('refusal', [{ type: 'tool_use', id: 'a', name: 'look', input: {} }]),
    ]);
    expect(await chat()).toMatchObject({ finishReason: 'refusal', message: { content: [] } });
  });

  test('usage counts the cache, and the audit hooks see the traffic', async () => {
    const { chat, call, requests } = await connected([says('ok')], { headers: { 'x-team': 'blue' } });
    expect((await chat()).usage).toEqual({ input: 30, output: 5, cacheRead: 20, cacheWrite: 0 });
    expect(call.onRequest.mock.calls).toEqual([
      [{ protocol: 'claude.messages', streaming: true, model: 'm', body: requests[0].body }],
    ]);
    expect(call.onChunk.mock.calls.flat()).toEqual(says('ok'));
    expect(requests[0].headers['x-team']).toBe('blue');
  });

  test('forwarding yields events unchanged, and passes on betas but no credentials', async () => {
    const events = [{ type: 'ping' }, { type: 'future_event' }, ...says('ok')];
    const { adapter, call, requests } = await connected([events], { headers: { 'Anthropic-Beta': 'ours' } });
    const body = { model: 'm', stream: true, novel: 1 };
    const headers = { 'anthropic-beta': 'theirs', 'x-api-key': 'client', authorization: 'Bearer client' };
    expect(
      await collect(adapter.forward({ protocol: 'claude.messages', streaming: true, body, headers }, call)),
    ).toEqual(events);
    expect(requests[0]).toMatchObject({
      body,
      headers: { 'anthropic-beta': 'theirs, ours', authorization: 'Bearer key' },
    });
    expect(requests[0].headers['x-api-key']).toBeUndefined();
  });

  test('forwarding fails as a chat does', async () => {
    const { adapter, call } = await connected([
      overloaded,
      whole({ error: { message: 'no' } }, 404),
      unfinished,
    ]);
    const forward = (protocol = 'claude.messages') =>
      collect(adapter.forward({ protocol, streaming: true, body: {} }, call));
    await expect(forward()).rejects.toMatchObject({ details: { status: 529 } });
    await expect(forward()).rejects.toMatchObject({ details: { status: 404 } });
    await expect(forward()).rejects.toThrow('ended before');
    await expect(forward('openai.responses')).rejects.toThrow('does not speak openai.responses');
  });

  test('a reader that leaves a forwarded stream closes the upstream request', async () => {
    const { adapter, call, requests } = await connected([(_, response) => writeEvents(response, unfinished)]);
    const events = adapter.forward({ protocol: 'claude.messages', streaming: true, body: {} }, call);
    expect((await events.next()).value).toEqual(unfinished[0]);
    await events.return();
    await requests[0].closed;
  });
});

describe('requests', () => {
  test('tokens are counted, and models listed across pages', async () => {
    const pages = [
      whole({ data: [{ id: 'a' }], has_more: true }),
      whole({ data: [{ id: 'b' }], has_more: false }),
    ];
    const { adapter, call, requests } = await connected([whole({ input_tokens: 7 }), ...pages]);
    const counted = adapter.forward({ protocol: 'claude.count_tokens', streaming: false, body: {} }, call);
    expect([await collect(counted), await adapter.listModels(call)]).toEqual([
      [{ input_tokens: 7 }],
      ['a', 'b'],
    ]);
    expect(requests.map(({ url }) => url)).toEqual([
      '/v1/messages/count_tokens',
      '/v1/models?limit=1000',
      '/v1/models?limit=1000&after_id=a',
    ]);
  });

  test('a dotted name and a union schema are converted, and the call finds its tool', async () => {
    const { engine, requests } = await engineOn(
      [
        (body) => calls(body.tools.find(({ name }) => name.startsWith('docs')).name, { title: 'T' }),
        says('Done'),
      ],
      { defaultModel: 'mine' },
    );
    const inputSchema = { type: 'object', anyOf: [{ properties: { title: { type: 'string' } } }] };
    const ran = await addTool(engine, 'docs.create', () => 'made', { inputSchema });
    await engine.run('Create');
    const { tools, messages, model } = requests[1].body;
    const tool = tools.find(({ name }) => name === messages[1].content[0].name);
    expect([ran, model, tool.name]).toEqual([[{ title: 'T' }], 'mine', expect.stringMatching(/^[\w-]+$/)]);
    expect(tool.input_schema).toEqual({ type: 'object', properties: { title: { type: 'string' } } });
  });

  test('sampling is sent only when set and allowed', async () => {
    expect(await sentFor({})).not.toHaveProperty('temperature');
    expect(await sentFor({ temperature: 0 })).toHaveProperty('temperature', 0);
    const models = { '*': { omit: ['temperature'] }, m: { body: { thinking: { type: 'adaptive' } } } };
    const body = await sentFor({ temperature: 0 }, { models });
    expect([body.temperature, body.thinking]).toEqual([undefined, { type: 'adaptive' }]);
  });

  test('there are four cache breakpoints', async () => {
    const messages = [userText('One'), foreign({ type: 'text', text: 'Two' }), userText('Three')];
    const body = await sentFor({ system: 'Stable. Today.', stableSystemLength: 7, messages });
    const blocks = [...body.tools, ...body.system, ...body.messages.flatMap(({ content }) => content)];
    const marked = blocks.filter((block) => block.cache_control).map((block) => block.name ?? block.text);
    expect(marked).toEqual(['look', 'Stable.', 'Two', 'Three']);
  });

  const note = (words) => ({ type: 'text', text: expect.stringContaining(words) });
  test.each([
    [
      'a mislabelled image',
      { type: 'image', mimeType: 'image/jpeg', data: PNG },
      { type: 'image', source: { media_type: 'image/png', data: PNG } },
    ],
    [
      'a data URL',
      { type: 'image', url: `data:image/png;base64,${PNG}` },
      { source: { type: 'base64', data: PNG } },
    ],
    [
      'a linked image',
      { type: 'image', url: 'https://example.com/a.png' },
      { type: 'image', source: { type: 'url' } },
    ],
    [
      'a PDF',
      { type: 'file', name: 'a.pdf', data: PDF },
      { title: 'a.pdf', source: { media_type: 'application/pdf', data: PDF } },
    ],
    [
      'a text file',
      { type: 'file', mimeType: 'text/csv', data: btoa('a,b') },
      { type: 'document', source: { type: 'text', data: 'a,b' } },
    ],
    [
      'an archive',
      { type: 'file', mimeType: 'application/zip', data: btoa('PK\0') },
      note('application/zip'),
    ],
  ])('%s is sent from a user and from a tool', async (_, part, block) => {
    const { messages } = await sentFor({
      messages: [{ role: 'user', content: [part] }, foreign(use('a')), result('a', [part])],
    });
    expect([messages[0].content, messages[2].content[0].content]).toMatchObject([[block], [block]]);
  });

  test('a model without vision gets a note', async () => {
    const messages = [{ role: 'user', content: [{ type: 'image', data: PNG }] }];
    const body = await sentFor({ messages }, { models: { m: { vision: false } } });
    expect(body.messages[0].content).toMatchObject([note('cannot see')]);
  });

  test('a result flagged as an error holds text and only text', async () => {
    const failures = [result('a', []), result('b', [{ type: 'image', data: PNG }])].map((message) => ({
      ...message,
      isError: true,
    }));
    const { messages } = await sentFor({
      messages: [userText('Hi'), foreign(use('a'), use('b')), ...failures],
    });
    expect(messages[2].content).toMatchObject([
      { is_error: true, content: [note('failed')] },
      { is_error: false, content: [note('failed'), { type: 'image' }] },
    ]);
  });

  const object = (value) => ({ type: 'object', properties: { value } });
  test('an output schema is enforced beside a configured effort, unless the model cannot', async () => {
    const responseSchema = object({ type: 'integer', minimum: 1 });
    const body = await sentFor(
      { responseSchema },
      { models: { m: { body: { output_config: { effort: 'low' } } } } },
    );
    expect(body.output_config).toMatchObject({
      effort: 'low',
      format: { type: 'json_schema', schema: { additionalProperties: false } },
    });
    expect(body.output_config.format.schema.properties.value).not.toHaveProperty('minimum');
    expect(
      await sentFor({ responseSchema }, { models: { m: { structuredOutput: false } } }),
    ).not.toHaveProperty('output_config');
  });

  test.each([{ type: 'object', additionalProperties: { type: 'number' } }, { $ref: '#' }, {}, true])(
    'a schema that holds %j is left to the prompt',
    async (value) =>
      expect(await sentFor({ responseSchema: object(value) })).not.toHaveProperty('output_config'),
  );
});
