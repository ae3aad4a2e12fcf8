import Anthropic from '@anthropic-ai/sdk';
import { GoogleGenAI } from '@google/genai';
import { Ollama } from 'ollama';
import OpenAI from 'openai';
import { describe, expect, it } from 'vitest';
import { addTool, callTo, collect, lastText, scriptedEngine, testEngine } from '../support/engine.js';
import { dialects, modelServer, writeEvents } from '../support/model-server.js';

const messages = [{ role: 'user', content: 'Hi' }];
const openai = (url, apiKey) => new OpenAI({ baseURL: `${url}/v1`, apiKey, maxRetries: 0 });
const claude = (baseURL, apiKey) => new Anthropic({ baseURL, apiKey, maxRetries: 0 });
const candidate = (text, finishReason) => ({
  candidates: [{ content: { parts: [{ text }] }, finishReason }],
});

async function serve(engine, scopes = ['read', 'write']) {
  const { url } = await engine.listen({ port: 0 });
  const token = await engine.issueToken({ userId: 'u1', uses: ['providers'], scopes });
  return { url, token, client: openai(url, token) };
}

const families = {
  openai: {
    events: dialects.openai.text('Hel', 'lo'),
    open: (url, key) => openai(url, key).chat.completions.create({ model: 'm', messages, stream: true }),
    text: (chunk) => chunk.choices[0]?.delta.content,
  },
  anthropic: {
    events: dialects.anthropic.text('Hel', 'lo'),
    open: (url, key) =>
      claude(url, key).messages.create({ model: 'm', max_tokens: 9, messages, stream: true }),
    text: (chunk) => chunk.delta?.text,
  },
  gemini: {
    events: [candidate('Hel'), candidate('lo', 'STOP')],
    open: (baseUrl, apiKey) =>
      new GoogleGenAI({ apiKey, httpOptions: { baseUrl } }).models.generateContentStream({
        model: 'm',
        contents: 'Hi',
      }),
    text: (chunk) => chunk.text,
  },
  ollama: {
    events: [
      { message: { content: 'Hel' }, done: false },
      { message: { content: 'lo' }, done: true },
    ],
    write: (response, events) => events.map((event) => response.write(`${JSON.stringify(event)}\n`)),
    open: (host, key) =>
      new Ollama({ host, headers: { Authorization: `Bearer ${key}` } }).chat({
        model: 'm',
        messages,
        stream: true,
      }),
    text: (chunk) => chunk.message.content,
  },
};

describe.each(Object.entries(families))('the %s SDK', (name, { events, open, text, write = writeEvents }) => {
  const sending = (some) => (_, response) => {
    write(response, some);
    response.end();
  };
  async function through(step) {
    const upstream = await modelServer([step]);
    const engine = testEngine({ providers: { [name]: { apiKey: 'upstream-key', baseURL: upstream.url } } });
    const audits = [];
    engine.useEmitter({
      emit: (event) => void (JSON.stringify(event).includes('access_model') && audits.push(event)),
    });
    return { upstream, engine, audits, ...(await serve(engine)) };
  }

  it('streams and is audited, and its token stays here', async () => {
    const { url, token, upstream, audits } = await through(sending(events));
    expect((await collect(await open(url, token))).map(text).join('')).toBe('Hello');
    expect(JSON.stringify(upstream.requests)).toContain('upstream-key');
    expect(JSON.stringify(upstream.requests)).not.toContain(token);
    await expect.poll(() => audits).toHaveLength(1);
  });

  it('throws on a stream that ends early', async () => {
    const { url, token } = await through(sending(events.slice(0, 1)));
    await expect(collect(await open(url, token))).rejects.toThrow();
  });

  it("gets the upstream's status, and ours for a token of another use", async () => {
    const { url, token, engine } = await through(
      (_, response) => void response.writeHead(429).end('{"error":{"message":"slow"}}'),
    );
    const statusWith = (key) => open(url, key).catch((error) => error.status ?? error.status_code);
    expect(await statusWith(await engine.issueToken({ service: true }))).toBe(403);
    expect(await statusWith(token)).toBe(429);
  });

  it('cancels the upstream call when it goes away', async () => {
    const { url, token, upstream, engine } = await through(
      (_, response) => void write(response, events.slice(0, 1)),
    );
    const stream = await open(url, token);
    if (name === 'gemini') await engine.dispose();
    else (stream.controller ?? stream).abort();
    await expect(upstream.requests[0].closed).resolves.toEqual([]);
  });
});

describe('the engine as a model', () => {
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
