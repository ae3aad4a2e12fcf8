import Anthropic from '@anthropic-ai/sdk';
import { GoogleGenAI } from '@google/genai';
import { Ollama } from 'ollama';
import OpenAI from 'openai';
import { expect, test } from 'vitest';
import { collect, testEngine } from '../support/engine.js';
import { strictServer } from '../support/model-server.js';

const messages = [{ role: 'user', content: 'Hi' }];
const ann = { userId: 'ann' };
const openai = (url, apiKey) => new OpenAI({ baseURL: `${url}/v1`, apiKey });

async function rig(family, dollarsPerDay = 2) {
  const server = await strictServer(family, () => 'Done.');
  const engine = testEngine({
    providers: { [family]: server.settings },
    models: { prices: { m: { input: 0, output: 1_000 } } },
    quotas: { user: { dollarsPerDay } },
  });
  const { url } = await engine.listen({ port: 0 });
  return { server, engine, url, token: await engine.issueToken({ ...ann, uses: ['providers'] }) };
}

test.each([
  [
    'openai',
    (url, key) => openai(url, key).chat.completions.create({ model: 'm', messages }),
    (body) => body.max_completion_tokens ?? body.max_tokens,
  ],
  [
    'openai',
    (url, key) => openai(url, key).responses.create({ model: 'm', input: 'Hi', max_output_tokens: 9_000 }),
    (body) => body.max_output_tokens,
  ],
  [
    'anthropic',
    (baseURL, apiKey) =>
      new Anthropic({ baseURL, apiKey }).messages.create({ model: 'm', max_tokens: 9_000, messages }),
    (body) => body.max_tokens,
  ],
  [
    'gemini',
    (baseUrl, apiKey) =>
      new GoogleGenAI({ apiKey, httpOptions: { baseUrl } }).models.generateContent({
        model: 'm',
        contents: 'Hi',
      }),
    (body) => body.generationConfig.maxOutputTokens,
  ],
  [
    'ollama',
    (host, key) =>
      new Ollama({ host, headers: { Authorization: `Bearer ${key}` } }).chat({
        model: 'm',
        messages,
        options: { num_predict: -1 },
      }),
    (body) => body.options.num_predict,
  ],
])('a relayed call to %s has its output lowered, and is charged its usage', async (family, call, limitIn) => {
  const { server, engine, url, token } = await rig(family);
  await call(url, token);
  expect(limitIn(server.requests[0].body)).toBe(2_000);
  await expect.poll(() => engine.usage(ann)).toMatchObject([{ calls: 1 }]);
  const [{ dollars, outputTokens }] = await engine.usage(ann);
  expect(outputTokens).toBeGreaterThan(0);
  expect(outputTokens).toBeLessThan(20);
  expect(dollars).toBeCloseTo(outputTokens / 1_000);
});

test('a stream that did not ask for its usage is charged it, and does not get it', async () => {
  const { engine, url, token } = await rig('openai');
  const chunks = await collect(
    await openai(url, token).chat.completions.create({ model: 'm', messages, stream: true }),
  );
  expect(chunks.every(({ choices }) => choices.length === 1)).toBe(true);
  await expect.poll(() => engine.usage(ann)).toMatchObject([{ calls: 1, dollars: expect.closeTo(0, 1) }]);
});

test('several replies share the limit', async () => {
  const { server, url, token } = await rig('openai');
  await openai(url, token).chat.completions.create({ model: 'm', messages, n: 4, max_tokens: 9_000 });
  const { max_tokens, max_completion_tokens } = server.requests[0].body;
  expect([max_tokens, max_completion_tokens].filter(Boolean)).toEqual([500]);
});

test.each([
  ['a spent budget', 0, { model: 'm' }],
  ['a model with no known price', 2, { model: 'unknown' }],
  ['a dearer tier', 2, { model: 'm', service_tier: 'priority' }],
])(
  '%s gets 429, with Retry-After if waiting helps, and never reaches the provider',
  async (_, dollars, body) => {
    const { server, url, token } = await rig('openai', dollars);
    const error = await openai(url, token)
      .chat.completions.create({ ...body, messages })
      .catch((thrown) => thrown);
    expect(error.status).toBe(429);
    expect(Number(error.headers.get('retry-after')) > 0).toBe(dollars === 0);
    expect(server.requests).toEqual([]);
  },
);
