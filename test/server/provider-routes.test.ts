import { rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import Anthropic from '@anthropic-ai/sdk';
import { GoogleGenAI } from '@google/genai';
import { createAuditor, dataFrame, FramedWireAdapter, SSE_HEADERS } from 'ganglion/providers';
import { Ollama } from 'ollama';
import OpenAI from 'openai';
import { describe, expect, it } from 'vitest';
import { GanglionError } from '../../src/protocol/errors.js';
import { deferred } from '../../src/util/waiting.js';
import {
  addTool,
  callTo,
  collect,
  lastText,
  recordingLogger,
  scriptedEngine,
  testEngine,
  untilAbort,
} from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { dialects, modelServer, writeEvents } from '../support/model-server.js';

const messages = [{ role: 'user', content: 'Hi' }];
const openai = (url, apiKey) => new OpenAI({ baseURL: `${url}/v1`, apiKey, maxRetries: 0 });
const claude = (baseURL, apiKey) => new Anthropic({ baseURL, apiKey, maxRetries: 0 });
const gemini = (baseUrl, apiKey) => new GoogleGenAI({ apiKey, httpOptions: { baseUrl } });
const ollama = (host, key) => new Ollama({ host, headers: { Authorization: `Bearer ${key}` } });
const answering = (body) => (_, response) =>
  void response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(body));
const candidate = (text, finishReason) => ({
  candidates: [{ content: { parts: [{ text }] }, finishReason }],
});

async function serve(engine, scopes = ['read', 'write']) {
  const { url } = await engine.listen({ port: 0 });
  const token = await engine.issueToken({ userId: 'u1', uses: ['providers'], scopes });
  // Only a service is told an upstream's own words for its failures.
  const service = await engine.issueToken({ service: true, uses: ['providers'], scopes });
  return { url, token, client: openai(url, token), service, serviceClient: openai(url, service) };
}

async function relaying(name, step, config = {}) {
  const upstream = await modelServer([step]);
  const engine = testEngine({
    ...config,
    providers: { [name]: { apiKey: 'upstream-key', baseURL: upstream.url } },
  });
  const audits = [];
  engine.useEmitter({ emit: ({ type, payload }) => void (type === 'audit' && audits.push(payload)) });
  return { upstream, engine, audits, ...(await serve(engine)) };
}

const families = {
  openai: {
    events: dialects.openai.text('Hel', 'lo'),
    open: (url, key) => openai(url, key).chat.completions.create({ model: 'm', messages, stream: true }),
    path: '/v1/chat/completions',
    failure: { error: { message: 'melted', type: 'server_error' } },
    text: (chunk) => chunk.choices[0]?.delta.content,
  },
  anthropic: {
    events: dialects.anthropic.text('Hel', 'lo'),
    open: (url, key) =>
      claude(url, key).messages.create({ model: 'm', max_tokens: 9, messages, stream: true }),
    path: '/v1/messages',
    failure: { type: 'error', error: { type: 'overloaded_error', message: 'melted' } },
    text: (chunk) => chunk.delta?.text,
  },
  gemini: {
    events: [candidate('Hel'), candidate('lo', 'STOP')],
    open: (url, key, abortSignal) =>
      gemini(url, key).models.generateContentStream({ model: 'm', contents: 'Hi', config: { abortSignal } }),
    path: '/v1beta/models/m:streamGenerateContent',
    failure: { error: { code: 503, message: 'melted' } },
    text: (chunk) => chunk.text,
  },
  ollama: {
    events: [
      { message: { content: 'Hel' }, done: false },
      { message: { content: 'lo' }, done: true },
    ],
    write: (response, events) => events.map((event) => response.write(`${JSON.stringify(event)}\n`)),
    open: (url, key) => ollama(url, key).chat({ model: 'm', messages, stream: true }),
    path: '/api/chat',
    failure: { error: 'melted' },
    text: (chunk) => chunk.message.content,
  },
};

describe.each(Object.entries(families))(
  'the %s SDK',
  (name, { events, open, text, path, failure, write = writeEvents }) => {
    const sending = (some) => (_, response) => {
      write(response, some);
      response.end();
    };
    const through = (step, config) => relaying(name, step, config);

    it('streams and is audited, and its token stays here', async () => {
      const { url, token, upstream, audits } = await through(sending(events));
      expect((await collect(await open(url, token))).map(text).join('')).toBe('Hello');
      expect(JSON.stringify(upstream.requests)).toContain('upstream-key');
      expect(JSON.stringify(upstream.requests)).not.toContain(token);
      await expect
        .poll(() => audits)
        .toMatchObject([{ access_model: 'm', user_id: 'u1', status: 'success' }]);
    });

    it('throws on a stream that ends early', async () => {
      const { url, token } = await through(sending(events.slice(0, 1)));
      await expect(collect(await open(url, token))).rejects.toThrow();
    });

    it('throws an error that comes in mid-stream', async () => {
      const read = deferred();
      const {
        url,
        service: token,
        audits,
      } = await through(async (_, response) => {
        write(response, events.slice(0, 1));
        await read.promise;
        sending([failure])(_, response);
      });
      const reading = async () => {
        for await (const _ of await open(url, token)) read.resolve();
      };
      await expect(reading()).rejects.toThrow('melted');
      await expect.poll(() => audits).toMatchObject([{ status: 'error' }]);
    });

    it('throws when the upstream falls silent', async () => {
      const { url, service: token } = await through(
        (_, response) => void write(response, events.slice(0, 1)),
        {
          runtime: { llmWaitFirstTokenMs: 100 },
        },
      );
      await expect(open(url, token).then(collect)).rejects.toThrow('sent nothing for 100 ms');
    });

    it("is given the upstream's Retry-After, with the token in ?key=", async () => {
      const { url, token, upstream } = await through(
        (_, response) =>
          void response.writeHead(429, { 'retry-after': '7' }).end('{"error":{"message":"slow"}}'),
      );
      const post = (key) =>
        fetch(`${url}${path}?key=${key}`, { method: 'POST', body: JSON.stringify({ model: 'm', messages }) });
      expect((await post('wrong')).status).toBe(401);
      const { status, headers } = await post(token);
      expect([status, headers.get('retry-after')]).toEqual([429, '7']);
      expect(upstream.requests).toHaveLength(1);
      expect(JSON.stringify(upstream.requests)).not.toContain(token);
    });

    it("gets the upstream's status, and ours for a token of another use", async () => {
      const { url, token, engine } = await through(
        (_, response) => void response.writeHead(429).end('{"error":{"message":"slow"}}'),
      );
      const statusWith = (key) => open(url, key).catch((error) => error.status ?? error.status_code);
      expect(await statusWith(await engine.issueToken({ service: true }))).toBe(403);
      expect(await statusWith(token)).toBe(429);
    });

    it.each([
      [400, true],
      [401, false],
    ])("is given the upstream's own error body with a %i: %s", async (status, isGiven) => {
      const { url, token } = await through(
        (_, response) =>
          void response
            .writeHead(status, { 'content-type': 'application/json' })
            .end(JSON.stringify(failure)),
      );
      const body = JSON.stringify({ model: 'm', messages });
      const response = await fetch(`${url}${path}?key=${token}`, { method: 'POST', body });
      expect([response.status, (await response.text()) === JSON.stringify(failure)]).toEqual([
        status,
        isGiven,
      ]);
    });

    it('cancels the upstream call when it goes away', async () => {
      const { url, token, upstream } = await through(
        (_, response) => void write(response, events.slice(0, 1)),
      );
      const leaving = new AbortController();
      const stream = await open(url, token, leaving.signal);
      if (name === 'gemini') leaving.abort();
      else (stream.controller ?? stream).abort();
      await expect(upstream.requests[0].closed).resolves.toEqual([]);
    });
  },
);

describe('a relay', () => {
  const said = { role: 'assistant', content: 'Hello' };
  const output = [{ type: 'message', content: [{ type: 'output_text', text: 'Hello' }] }];
  const vector = Buffer.from(new Float32Array([1, 2]).buffer).toString('base64');
  const clients = { openai, anthropic: claude, gemini, ollama };

  it.each([
    [
      'openai',
      '/chat/completions',
      (sdk) => sdk.chat.completions.create({ model: 'm', messages }),
      { choices: [{ message: said, finish_reason: 'stop' }] },
    ],
    [
      'openai',
      '/responses',
      (sdk) => sdk.responses.create({ model: 'm', input: 'Hi' }),
      { object: 'response', status: 'completed', output },
    ],
    [
      'openai',
      '/embeddings',
      (sdk) => sdk.embeddings.create({ model: 'm', input: 'Hi' }),
      { data: [{ embedding: vector }] },
      { data: [{ embedding: [1, 2] }] },
    ],
    [
      'openai',
      '/models',
      (sdk) => sdk.models.list().then(({ data }) => data.map(({ id }) => id)),
      { data: [{ id: 'm' }] },
      expect.arrayContaining(['ganglion', 'm']),
    ],
    [
      'anthropic',
      '/v1/messages',
      (sdk) => sdk.messages.create({ model: 'm', max_tokens: 9, messages }),
      { type: 'message', content: [{ type: 'text', text: 'Hello' }] },
    ],
    [
      'anthropic',
      '/v1/messages/count_tokens',
      (sdk) => sdk.messages.countTokens({ model: 'm', messages }),
      { input_tokens: 3 },
    ],
    ['anthropic', '/v1/models?limit=1', (sdk) => sdk.models.list({ limit: 1 }), { data: [{ id: 'm' }] }],
    [
      'gemini',
      '/v1beta/models/m:generateContent',
      (sdk) => sdk.models.generateContent({ model: 'm', contents: 'Hi' }),
      candidate('Hello', 'STOP'),
    ],
    [
      'gemini',
      '/v1beta/models/m:batchEmbedContents',
      (sdk) => sdk.models.embedContent({ model: 'm', contents: 'Hi' }),
      { embeddings: [{ values: [1, 2] }] },
    ],
    [
      'gemini',
      '/v1beta/models',
      (sdk) => sdk.models.list().then(({ page }) => ({ models: page })),
      { models: [{ name: 'models/m' }] },
    ],
    ['ollama', '/api/chat', (sdk) => sdk.chat({ model: 'm', messages }), { message: said, done: true }],
    [
      'ollama',
      '/api/generate',
      (sdk) => sdk.generate({ model: 'm', prompt: 'Hi' }),
      { response: 'Hello', done: true },
    ],
    ['ollama', '/api/embed', (sdk) => sdk.embed({ model: 'm', input: 'Hi' }), { embeddings: [[1, 2]] }],
    ['ollama', '/api/tags', (sdk) => sdk.list(), { models: [{ name: 'm' }] }],
  ])('passes on a whole reply of %s %s', async (name, path, ask, reply, expected = reply) => {
    const { url, token, upstream, audits } = await relaying(name, answering(reply));
    expect({ got: await ask(clients[name](url, token)) }).toMatchObject({ got: expected });
    expect(upstream.requests.map((request) => request.url)).toEqual([path]);
    await expect.poll(() => audits).toMatchObject([{ status: 'success' }]);
  });

  it('makes the SDK throw when a Responses stream fails', async () => {
    const { serviceClient: client } = await relaying('openai', [
      { type: 'response.output_text.delta', delta: 'Hel' },
      { type: 'error', code: 'server_error', message: 'melted' },
    ]);
    await expect(
      collect(await client.responses.create({ model: 'm', input: 'Hi', stream: true })),
    ).rejects.toThrow('melted');
  });

  it('chooses the upstream that has the model, else the first', async () => {
    const providers = {};
    for (const name of ['first', 'mapped', 'preset']) {
      const { url } = await modelServer([answering({ id: name })]);
      providers[name] = { type: 'anthropic', apiKey: 'k', baseURL: url, defaultModel: `${name}-default` };
    }
    const models = { capabilityMapping: { 'high-reasoning': { provider: 'mapped', model: 'big' } } };
    const { url, token } = await serve(testEngine({ providers, models }));
    const ask = async (model) =>
      (await claude(url, token).messages.create({ model, max_tokens: 9, messages })).id;
    expect(await Promise.all(['big', 'preset-default', 'other'].map(ask))).toEqual([
      'mapped',
      'preset',
      'first',
    ]);
  });

  it("serves a user's plugin, and cancels its stream when it falls silent", async () => {
    const signals = [];
    const framing = { headers: SSE_HEADERS, frame: dataFrame, errorBody: (problem) => ({ problem }) };
    const plugin = {
      family: 'acme',
      protocols: [
        {
          name: 'acme.say',
          method: 'POST',
          paths: ['/acme/{model}/say'],
          capability: 'chat',
          streams: () => true,
        },
      ],
      createAdapter: ({ id }) => ({
        id,
        family: 'acme',
        defaultModel: 'a1',
        chat: () => Promise.reject(new Error('not used')),
        async *forward({ model, body }, { signal, onActivity }) {
          signals.push(signal);
          // Signs of life, such as a gateway's comments, hold off the limit.
          for (let beat = 0; beat < 12; beat++) await setTimeout(10).then(onActivity);
          yield { model, echo: body.say };
          await untilAbort(signal);
        },
      }),
      createWireAdapter: (options) => new FramedWireAdapter(framing, options),
      auditor: createAuditor('acme', () => ({})),
    };
    const {
      url,
      service: token,
      audits,
    } = await relaying('acme', [], {
      plugins: [plugin],
      runtime: { llmWaitFirstTokenMs: 50 },
    });
    const response = await fetch(`${url}/acme/a1/say`, {
      method: 'POST',
      headers: { 'x-api-key': token },
      body: '{"say":"Hi"}',
    });
    expect(await response.text()).toMatch(
      /^data: {"model":"a1","echo":"Hi"}\n\ndata: {"problem":"acme sent nothing/,
    );
    expect(signals).toMatchObject([{ aborted: true }]);
    await expect.poll(() => audits).toMatchObject([{ access_model: 'a1' }]);
  });
});

describe('the engine as a streaming model', () => {
  const broken = (text) => ({ text, error: new GanglionError('PROVIDER_UNAVAILABLE', 'cut') });
  const looking = { text: 'Looking.', ...callTo('look') };
  const hanging =
    (text, signals) =>
    (_, { onText, signal }) => {
      signals.push(signal);
      onText(text);
      return untilAbort(signal);
    };
  async function open(script, body = {}) {
    const { engine } = scriptedEngine(script, { models: { retryDelayMs: 1 } });
    await addTool(engine, 'look', () => 'seen');
    const { client } = await serve(engine);
    return client.chat.completions.create({ model: 'ganglion', messages, stream: true, ...body });
  }
  const textIn = async (stream) => (await collect(stream)).map(families.openai.text).join('');

  it('sends text before the run ends, and cancels the run of a client that leaves', async () => {
    const signals = [];
    const stream = await open([hanging('Hel', signals)]);
    const { value } = await stream[Symbol.asyncIterator]().next();
    expect(value.choices[0].delta).toEqual({ role: 'assistant', content: 'Hel' });
    stream.controller.abort();
    await expect.poll(() => signals[0].aborted).toBe(true);
  });

  it.each([
    ['steps', [looking, callTo('look'), 'A cat'], 'Looking.\n\nA cat'],
    ['a retry that continues', [broken(['A', ' c']), { text: ['A ', 'cat'] }], 'A cat'],
    ['two retries', [broken('A ca'), broken('A'), 'A cat'], 'A cat'],
    ['a retry of a later step', [looking, broken('A c'), 'A cat'], 'Looking.\n\nA cat'],
    [
      'a retry of a step that only thought',
      [looking, { ...broken(''), reasoning: 'Hm' }, 'A cat'],
      'Looking.\n\nA cat',
    ],
  ])('joins the text of %s', async (_, script, expected) => {
    expect(await textIn(await open(script))).toBe(expected);
  });

  it('throws, and cancels the run, when a retry says something else', async () => {
    const signals = [];
    await expect(textIn(await open([broken('A dog'), hanging('A cat', signals)]))).rejects.toThrow(
      'withdrew',
    );
    await expect.poll(() => signals[0].aborted).toBe(true);
  });

  it('throws when a retry says less', async () => {
    await expect(textIn(await open([broken('A cat and'), 'A cat']))).rejects.toThrow('withdrew');
  });

  it("throws the run's own error", async () => {
    const error = new GanglionError('PROVIDER_REJECTED', 'melted', { userMessage: 'Too hot.' });
    await expect(textIn(await open([{ text: 'A', error }]))).rejects.toThrow('Too hot.');
  });

  it('holds a structured answer until it is final', async () => {
    const stream = await open(['Not JSON', '{"a":1}'], { response_format: { type: 'json_object' } });
    expect(JSON.parse(await textIn(stream))).toEqual({ a: 1 });
  });
});

describe('the engine as a model', () => {
  it.each([
    ['system', { source: 'instructions' }],
    ['user', { source: 'history', role: 'user' }],
    ['assistant', { source: 'history', role: 'assistant' }],
  ])('shows an earlier %s message to the safety policies', async (role, expected) => {
    const { engine, model } = scriptedEngine(['Fine']);
    const refused = [];
    engine.registerSafetyPolicy(({ content, metadata }) => {
      if (content === 'banned') refused.push(metadata);
      return { passed: content !== 'banned', violations: [] };
    });
    const { client } = await serve(engine);
    const ask = (content) =>
      client.chat.completions.create({ model: 'ganglion', messages: [{ role, content }, ...messages] });
    await expect(ask('banned')).rejects.toMatchObject({ status: 400 });
    expect(refused).toEqual([expected]);
    expect(model.requests).toEqual([]);
    expect((await ask('harmless')).choices[0].message.content).toBe('Fine');
  });

  it('keeps the SDK from repeating a failed run that called tools', async () => {
    const { engine } = scriptedEngine(
      [callTo('pay'), { error: new GanglionError('PROVIDER_UNAVAILABLE', 'melted') }],
      { models: { maxRetries: 0 } },
    );
    await addTool(engine, 'pay', () => 'paid');
    const { serviceClient: client } = await serve(engine);
    await expect(
      client.chat.completions.create({ model: 'ganglion', messages }, { maxRetries: 1 }),
    ).rejects.toThrow('melted');
  });

  it("takes the client's conversation as its history", async () => {
    const { engine, model } = scriptedEngine([{ text: 'A cat' }]);
    const { client } = await serve(engine);
    const reply = await client.chat.completions.create({
      model: 'ganglion',
      messages: [
        { role: 'system', content: 'Be terse.' },
        { role: 'user', content: [{ type: 'image_url', image_url: { url: 'data:image/png;base64,AAAA' } }] },
        { role: 'assistant', content: 'Seen' },
        ...messages,
      ],
    });
    expect(reply.choices[0].message.content).toBe('A cat');
    expect(model.requests[0].system).toContain('Be terse.');
    expect(model.requests[0].messages.map(({ content }) => content[0].data ?? content[0].text)).toEqual([
      'AAAA',
      'Seen',
      'Hi',
    ]);
  });

  it('streams an agent, and denies what needs approval', async () => {
    const { engine, model } = scriptedEngine([callTo('wipe'), { text: 'Not done' }]);
    const calls = await addTool(engine, 'wipe', () => 'gone', { requiresApproval: true });
    await engine.registry.register({
      kind: 'agent',
      name: 'janitor',
      description: 'Cleans',
      instructions: 'You tidy up.',
    });
    const { client, url, token } = await serve(engine);
    expect((await client.models.list()).data.map(({ id }) => id)).toContain('ganglion/janitor');
    await expect(claude(url, token).models.list()).rejects.toMatchObject({
      status: 404,
      error: { type: 'error' },
    });
    const reply = await client.chat.completions
      .stream({ model: 'ganglion/janitor', messages, stream_options: { include_usage: true } })
      .finalChatCompletion();
    expect(reply).toMatchObject({
      choices: [{ message: { content: 'Not done' } }],
      usage: { total_tokens: expect.any(Number) },
    });
    expect(model.requests[0].system).toContain('You tidy up.');
    expect(lastText(model.requests[1])).toContain('nobody can approve');
    expect(calls).toEqual([]);
  });

  it.each([
    ['a run', 'sessions'],
    ['checking the token', 'tables'],
  ])("keeps the server's paths from a user when the store fails in %s", async (_, folder) => {
    const [dataDir, logger] = [scratchFolder(), recordingLogger()];
    const { client } = await serve(scriptedEngine([], { dataDir, logger }).engine);
    const broken = join(dataDir, folder, folder === 'tables' ? 'revoked-tokens' : '');
    rmSync(broken, { recursive: true, force: true });
    symlinkSync(broken, broken);
    const refusal = await client.chat.completions
      .create({ model: 'ganglion', messages })
      .catch((error) => error);
    rmSync(broken);
    expect(refusal.status).toBeGreaterThanOrEqual(500);
    expect(JSON.stringify(refusal.error)).not.toContain(dataDir);
    expect(JSON.stringify(logger.lines)).toContain(dataDir);
  });

  it('refuses an unknown agent, and a history above the input limit', async () => {
    const { client } = await serve(scriptedEngine([], { safety: { maxInputSizeBytes: 500 } }).engine);
    await expect(
      client.chat.completions.create({ model: 'ganglion/nobody', messages }),
    ).rejects.toMatchObject({ status: 404 });
    const long = [{ role: 'user', content: 'x'.repeat(600) }, ...messages];
    await expect(client.chat.completions.create({ model: 'ganglion', messages: long })).rejects.toMatchObject(
      { status: 413 },
    );
  });
});
