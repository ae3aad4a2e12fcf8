import { createOpenAICompatible as createV4 } from '@ai-sdk/openai-compatible';
import { createOpenAICompatible as createV3 } from 'ai-sdk-v3-openai-compatible';
import { Engine, ToolContent } from 'ganglion';
import { AiSdkProviderAdapter } from 'ganglion/providers';
import { describe, expect, test } from 'vitest';
import { errorBodyOf } from '../../src/providers/errors.js';
import { addTool, collect, shownText, testEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { png } from '../support/images.js';
import { dialects, modelServer, strictServer, writeEvents } from '../support/model-server.js';

const { text, call } = dialects.openai;
const PNG =
  'iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg==';
const LOOK = { name: 'look', description: 'Looks', inputSchema: { type: 'object' } };
const SCHEMA = { type: 'object', properties: { n: { type: 'number' } } };

const chunk = (delta, finish_reason = null) => ({ choices: [{ index: 0, delta, finish_reason }] });
const user = (...content) => ({ role: 'user', content });
const hello = user({ type: 'text', text: 'Hello' });
const refuse =
  (status, error, headers = {}) =>
  (_, response) =>
    void response
      .writeHead(status, { 'content-type': 'application/json', ...headers })
      .end(JSON.stringify({ error }));

/** One call to an adapter, with what it reported on the way. */
function chat(source, request = {}, more = {}) {
  const warnings = [];
  const sent = [];
  const reply = new AiSdkProviderAdapter(source, { id: 'acme' }).chat(
    { model: source.modelId, messages: [hello], tools: [], ...request },
    {
      context: { traceId: 't' },
      signal: new AbortController().signal,
      onText() {},
      onReasoning() {},
      onActivity() {},
      onWarning: (message) => warnings.push(message),
      onRequest: ({ body }) => sent.push(body),
      ...more,
    },
  );
  return Object.assign(reply, { warnings, sent });
}

describe.each([
  ['v3', createV3],
  ['v4', createV4],
])('a real package of specification %s', (version, create) => {
  async function served(steps, settings = {}) {
    const { url, requests } = await modelServer(steps);
    const provider = create({ name: 'acme', baseURL: url, supportsStructuredOutputs: true, ...settings });
    expect(provider('m').specificationVersion).toBe(version);
    return { provider, model: provider('m'), requests };
  }

  test('streams a tool loop with no setting but the model, and audits its usage', async () => {
    const { model, requests } = await served([call('look', { at: 'sky' }), text('It is ', 'blue.')]);
    const engine = testEngine({ providers: { mine: model } });
    const audits = [];
    engine.useEmitter({ emit: ({ type, payload }) => void (type === 'audit' && audits.push(payload)) });
    const inputs = await addTool(engine, 'look', () => 'blue', { sideEffect: 'readonly' });
    const chunks = await collect(engine.runStream('What colour?'));
    expect(chunks.filter(({ type }) => type === 'delta')).toHaveLength(2);
    expect(shownText(chunks)).toBe('It is blue.');
    expect(chunks.at(-1).output.status).toBe('success');
    expect(inputs).toEqual([{ at: 'sky' }]);
    expect(requests[1].body.messages.at(-1)).toEqual({
      role: 'tool',
      tool_call_id: 'call_1',
      content: 'blue',
    });
    expect(audits[0]).toMatchObject({ provider_id: 'mine', input_tokens: 30, output_tokens: 5 });
  });

  test('useProvider takes a model, and a whole provider serves any model that is mapped', async () => {
    const { provider, model, requests } = await served([text('One.'), text('Two.')]);
    const first = testEngine();
    first.useProvider(model);
    expect((await first.run('Hi', { modelOverride: { provider: 'acme', model: 'm' } })).content).toBe('One.');
    const capabilityMapping = { 'high-reasoning': { provider: 'all', model: 'large' } };
    const second = testEngine({ providers: { all: provider }, models: { capabilityMapping } });
    expect((await second.run('Hi')).content).toBe('Two.');
    expect(requests.map(({ body }) => body.model)).toEqual(['m', 'large']);
  });

  test('one model does not answer in the name of another', async () => {
    const { model } = await served([]);
    await expect(chat(model, { model: 'other' })).rejects.toThrow(
      /the one model m, so it cannot serve other/,
    );
  });

  test('reasoning and its signature survive a restart, and go back only to their model', async () => {
    const signed = { extra_content: { google: { thought_signature: 'sig' } } };
    const thinking = [
      chunk({ reasoning_content: 'Hmm.' }),
      chunk({ tool_calls: [{ index: 0, id: 'c1', function: { name: 'look', arguments: '{}' }, ...signed }] }),
      chunk({}, 'tool_calls'),
    ];
    const { provider, requests } = await served([thinking, text('A.'), text('B.'), text('C.')], {
      name: 'google',
    });
    const dataDir = scratchFolder();
    for (const model of ['m', 'm', 'other']) {
      const engine = testEngine({ dataDir, providers: { acme: provider(model) } });
      await addTool(engine, 'look', () => 'ok', { sideEffect: 'readonly' });
      expect((await engine.run('Look', { sessionId: 's' })).status).toBe('success');
      await engine.dispose();
    }
    const replayed = (n) => requests[n].body.messages.find(({ role }) => role === 'assistant');
    expect(replayed(2)).toMatchObject({ reasoning_content: 'Hmm.', tool_calls: [signed] });
    expect(JSON.stringify(replayed(3))).not.toMatch(/Hmm|sig/);
  });

  test('sends images, PDFs and text files, and a note for a link that the model cannot open', async () => {
    const { model, requests } = await served([text('Seen.')]);
    const message = user(
      { type: 'image', data: PNG },
      { type: 'image', url: 'https://example.com/a.png' },
      { type: 'file', name: 'a.pdf', data: btoa('%PDF-1.4') },
      { type: 'file', name: 'a.txt', data: btoa('words') },
      { type: 'file', name: 'b.pdf', mimeType: 'application/pdf', url: 'https://example.com/b.pdf' },
    );
    await chat(model, { messages: [message] });
    expect(requests[0].body.messages[0].content).toMatchObject([
      { image_url: { url: `data:image/png;base64,${PNG}` } },
      { image_url: { url: 'https://example.com/a.png' } },
      { file: { filename: 'a.pdf' } },
      { text: 'File a.txt:\nwords' },
      { text: expect.stringContaining('b.pdf is left out') },
    ]);
  });

  test("a tool's image reaches the model as an image", async () => {
    const { model, requests } = await served([call('look', {}), text('Seen.')]);
    const engine = testEngine({ providers: { acme: model } });
    await addTool(engine, 'look', () => new ToolContent([{ type: 'image', data: PNG }]), {
      sideEffect: 'readonly',
    });
    await engine.run('Look');
    const [result, attachments] = requests[1].body.messages.slice(-2);
    expect(result.content).not.toContain(PNG);
    expect(attachments.content[1].image_url.url).toContain(PNG);
  });

  test('an output schema is enforced, but not where it would stop tools from being called', async () => {
    const { model, requests } = await served([text('{"n":1}'), text('{"n":2}')]);
    const output = await testEngine({ providers: { acme: model } }).run('Count', { outputSchema: SCHEMA });
    expect(output.value).toEqual({ n: 1 });
    expect(requests[0].body.response_format.json_schema).toMatchObject({ schema: SCHEMA, strict: false });
    await chat(model, { responseSchema: SCHEMA, tools: [LOOK] });
    expect(requests[1].body.response_format).toBeUndefined();
  });

  test('sends the settings of a call, and none that the model has refused', async () => {
    const { model, requests } = await served([text('A.'), text('B.')]);
    const providerOptions = { acme: { top_k: 4, extra: { a: 1, b: 2 } } };
    const request = {
      effort: 'low',
      temperature: 0.2,
      maxOutputTokens: 99,
      providerOptions,
      withheldTools: [LOOK],
    };
    const first = chat(model, request);
    expect((await first).usage).toEqual({ input: 30, output: 5, cacheRead: 20 });
    expect(first.warnings).toEqual([]);
    expect(requests[0].body).toMatchObject({
      reasoning_effort: 'low',
      temperature: 0.2,
      max_tokens: 99,
      top_k: 4,
      tool_choice: 'none',
      tools: [{ function: { name: 'look' } }],
    });
    const omit = ['reasoning_effort', 'temperature', 'max_tokens', 'top_k', 'tool_choice', 'extra.a'];
    await chat(model, { ...request, omit });
    const { messages: _, ...rest } = requests[1].body;
    expect(rest).toEqual({ model: 'm', stream: true, extra: { b: 2 } });
  });

  test('meets the rules of a strict server whose model thinks aloud and needs roles to alternate', async () => {
    const server = await strictServer('vllm', ['{"n":1}']);
    const model = create({ name: 'acme', baseURL: server.settings.baseURL })('mistral-small');
    const called = { role: 'assistant', content: [{ type: 'tool-call', id: 'c', name: 'look', input: {} }] };
    const result = { role: 'tool', callId: 'c', name: 'look', content: [{ type: 'text', text: 'ok' }] };
    const { message } = await chat(model, { messages: [hello, hello, called, result, hello] });
    expect(message.content).toMatchObject([{ type: 'reasoning' }, { type: 'text', text: '{"n":1}' }]);
  });

  test('shrinks an image that is too large, and sends the nearest effort that the model has', async () => {
    const { provider, requests } = await served([text('Seen.')]);
    const data = png(10, 9_000);
    const reply = chat(provider('gpt-5.1'), { messages: [user({ type: 'image', data })], effort: 'max' });
    await reply;
    expect(requests[0].body.messages[0].content[0].image_url.url).not.toContain(data);
    expect(requests[0].body.reasoning_effort).toBe('high');
    expect(reply.warnings).toEqual([expect.stringContaining('smaller copy')]);
  });

  test("passes on the package's warnings", async () => {
    const { model } = await served([text('{}')], { supportsStructuredOutputs: false });
    const reply = chat(model, { responseSchema: SCHEMA });
    await reply;
    expect(reply.warnings).toEqual([expect.stringMatching(/^acme: responseFormat is unsupported\. JSON/)]);
  });

  test.each([
    ['content_filter', 'refusal'],
    ['length', 'length'],
    ['model_length', 'length'],
    ['RECITATION', 'refusal'],
    ['eos', 'stop'],
  ])('the finish reason %s is %s', async (raw, finishReason) => {
    const { model } = await served([[chunk({ content: 'First' }), chunk({}, raw)]]);
    expect(await chat(model)).toMatchObject({ finishReason });
  });

  test('a call that the output limit cut off is marked, so that it never runs', async () => {
    const cut = chunk({ tool_calls: [{ index: 0, id: 'c', function: { name: 'look', arguments: '' } }] });
    const { model } = await served([[cut, chunk({}, 'length')]]);
    const { message } = await chat(model, { tools: [LOOK] });
    expect(message.content).toMatchObject([{ malformed: expect.stringContaining('output limit') }]);
  });

  test.each([
    ['ends early', [chunk({ content: 'Half' })], 'PROVIDER_UNAVAILABLE'],
    ['is damaged', [chunk({ content: 'Half' }), '{"cho'], 'PROVIDER_UNAVAILABLE'],
    ['holds an error', [{ error: { message: 'Busy' } }], 'PROVIDER_UNAVAILABLE'],
    ['is refused for its key', refuse(401, { message: 'Bad key' }), 'PROVIDER_AUTH'],
    ['is dropped', (_, response) => void response.destroy(), 'PROVIDER_UNAVAILABLE'],
  ])('a reply that %s is an error', async (_, step, code) => {
    const { model } = await served([step]);
    await expect(chat(model)).rejects.toMatchObject({ code });
  });

  test('a refusal keeps its status, body and Retry-After, and says what was sent', async () => {
    const error = { message: 'Slow down', type: 'rate_limit_error', param: 'model' };
    const { model } = await served([refuse(429, error, { 'retry-after': '7' })]);
    const reply = chat(model, { temperature: 1 });
    const thrown = await reply.catch((failure) => failure);
    expect(thrown).toMatchObject({ retryable: true, details: { status: 429, retryAfterMs: 7_000 } });
    expect(errorBodyOf(thrown)).toEqual({ error });
    expect(reply.sent).toMatchObject([{ temperature: 1 }]);
  });

  test('the engine drops a parameter that is refused, and later turns keep the repair', async () => {
    const error = { message: "Unsupported parameter: 'reasoning_effort'.", param: 'reasoning_effort' };
    const { model, requests } = await served([refuse(400, error), text('One.'), text('Two.')]);
    const engine = testEngine({ providers: { acme: model } });
    for (const content of ['One.', 'Two.'])
      expect(await engine.run('Hi', { sessionId: 's', effort: 'low' })).toMatchObject({ content });
    expect(requests.map(({ body }) => body.reasoning_effort)).toEqual(['low', undefined, undefined]);
  });

  test("the engine puts a note in place of a tool's file that the package will not send", async () => {
    const { model, requests } = await served([call('listen', {}), text('Done.')]);
    const engine = testEngine({ providers: { acme: model } });
    const sound = new ToolContent([{ type: 'file', mimeType: 'audio/flac', data: 'AAAA' }]);
    await addTool(engine, 'listen', () => sound, { sideEffect: 'readonly' });
    expect(await engine.run('Listen')).toMatchObject({ status: 'success', content: 'Done.' });
    expect(requests[1].body.messages.at(-1).content).toContain('left out');
  });

  test('an account with no credit gives way to the next provider', async () => {
    const { model } = await served([refuse(429, { message: 'Pay.', code: 'insufficient_quota' })]);
    const spare = await served([text('Hi.')]);
    const providers = { acme: model, spare: spare.model };
    const engine = testEngine({ providers, models: { providerFallbackOrder: ['acme', 'spare'] } });
    expect((await engine.run('Hi')).content).toBe('Hi.');
  });

  test('the engine retries a rate limit', async () => {
    const { model } = await served([refuse(429, { message: 'Wait' }, { 'retry-after': '0' }), text('Hi.')]);
    expect((await testEngine({ providers: { acme: model } }).run('Hi')).content).toBe('Hi.');
  });

  test("a part that the package will not send counts as the provider's refusal", async () => {
    const { model } = await served([]);
    const messages = [user({ type: 'file', mimeType: 'audio/flac', data: 'AAAA' })];
    await expect(chat(model, { messages })).rejects.toMatchObject({
      code: 'PROVIDER_REJECTED',
      details: { status: 400 },
    });
  });

  test('aborting closes the connection', async () => {
    const { model, requests } = await served([
      (_, response) => writeEvents(response, [chunk({ content: 'A' })]),
    ]);
    const stop = new AbortController();
    const reason = new Error('stopped');
    await expect(chat(model, {}, { signal: stop.signal, onText: () => stop.abort(reason) })).rejects.toBe(
      reason,
    );
    await requests[0].closed;
  });
});

describe('what other packages do', () => {
  const finish = { type: 'finish', finishReason: { unified: 'stop' }, usage: {} };
  function scripted(parts, fields = {}) {
    const calls = [];
    const doStream = async (options) => {
      calls.push(options);
      return { stream: ReadableStream.from([...parts, finish]) };
    };
    return {
      specificationVersion: 'v4',
      provider: 'acme.messages',
      modelId: 'm',
      doStream,
      calls,
      ...fields,
    };
  }

  test('a signature that comes in a delta of its own is kept, even on a block with no text', async () => {
    const providerMetadata = { anthropic: { signature: 's' } };
    const model = scripted([
      { type: 'reasoning-start', id: '0' },
      { type: 'reasoning-delta', id: '0', delta: '', providerMetadata },
      { type: 'reasoning-end', id: '0' },
      { type: 'tool-call', toolCallId: 'w', toolName: 'web_search', input: '{}', providerExecuted: true },
      { type: 'a-part-of-the-future' },
      { type: 'text-delta', id: '1', delta: 'Hi.' },
    ]);
    const { message } = await chat(model);
    await chat(model, { messages: [hello, message, hello] });
    expect(model.calls[1].prompt[1].content).toEqual([
      { type: 'reasoning', text: '', providerOptions: providerMetadata },
      { type: 'text', text: 'Hi.' },
    ]);
  });

  test.each([[PNG], [Buffer.from(PNG, 'base64')], [{ type: 'data', data: PNG }]])(
    'a generated image is kept (%#)',
    async (data) => {
      const { message } = await chat(scripted([{ type: 'file', mediaType: 'image/png', data }]));
      expect(message.content).toEqual([{ type: 'image', mimeType: 'image/png', data: PNG }]);
    },
  );

  test('a link goes to a model that declares that it opens it', async () => {
    const model = scripted([], { supportedUrls: Promise.resolve({ '*': [/^gs:/] }) });
    await chat(model, { messages: [user({ type: 'file', mimeType: 'video/mp4', url: 'gs://b/a.mp4' })] });
    expect(model.calls[0].prompt[0].content[0].data).toEqual({ type: 'url', url: new URL('gs://b/a.mp4') });
  });

  test("Claude's prompt is marked for caching, unless the mark was refused", async () => {
    const model = scripted([], { modelId: 'us.anthropic.claude-sonnet-5-5' });
    const request = { system: 'Be brief.', messages: [hello, { ...hello, role: 'assistant' }, hello] };
    await chat(model, request);
    await chat(model, { ...request, omit: ['cachePoint'] });
    const marks = model.calls.map(({ prompt }) => prompt.map(({ providerOptions }) => !!providerOptions));
    expect(marks).toEqual([
      [true, false, false, true],
      [false, false, false, false],
    ]);
  });

  test('an effort that a v3 package did not send is warned of', async () => {
    const reply = chat(scripted([], { specificationVersion: 'v3' }), { effort: 'high' });
    await reply;
    expect(reply.warnings).toEqual([expect.stringContaining('cannot carry an effort')]);
  });

  test('a missing key is not retried', async () => {
    const { LoadAPIKeyError } = await import('@ai-sdk/provider');
    const doStream = () => Promise.reject(new LoadAPIKeyError({ message: 'Set ACME_KEY.' }));
    await expect(chat(scripted([], { doStream }))).rejects.toMatchObject({
      code: 'MISSING_API_KEY',
      message: 'No API key for acme. Set ACME_KEY.',
    });
  });

  test('an older specification is refused at once, with the remedy', () => {
    expect(() => new Engine({ providers: { old: scripted([], { specificationVersion: 'v2' }) } })).toThrow(
      /providers\.old has the AI SDK's specification v2\. Use a version .* v3 or v4/,
    );
  });
});
