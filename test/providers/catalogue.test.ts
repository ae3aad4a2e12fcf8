import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { chosenWindowOf, resolveConfig } from '../../src/config/config.js';
import { OllamaProviderAdapter } from '../../src/providers/index.js';
import { chatWithRetries } from '../../src/providers/retry.js';
import { ModelRouter } from '../../src/providers/router.js';

function routed(route, settings = {}) {
  const router = new ModelRouter(resolveConfig(settings, {}), chosenWindowOf(settings));
  return { router, route: router.resolve('high-reasoning', route) };
}

function windowOf(given, settings) {
  const { router, route } = routed(given, settings);
  return router.windowOf(route);
}

function costOf(given, usage, settings) {
  const { router, route } = routed(given, settings);
  return router.costOf(route, usage);
}

describe('windows', () => {
  test.each([
    ['openai', 'gpt-6-luna', 1_050_000],
    ['openai', 'gpt-5-mini', 272_000],
    ['openai', 'gpt-4', 8_192],
    ['anthropic', 'claude-haiku-4-5', 200_000],
    ['gemini', 'gemini-flash-latest', 1_000_000],
    ['openrouter', 'anthropic/claude-sonnet-5.5', 1_000_000],
    ['litellm', 'anthropic/claude-haiku-4-5', 200_000],
    ['ollama', 'llama3.2', 32_768],
    ['vllm', 'unheard-of', 128_000],
    ['mock', 'gpt-4', 128_000],
  ])('%s gives %s %d tokens, with no network', async (provider, model, tokens) => {
    const fetch = vi.spyOn(globalThis, 'fetch').mockRejectedValue(new Error('offline'));
    onTestFinished(() => fetch.mockRestore());
    expect(await windowOf({ provider, model })).toBe(tokens);
    expect(fetch).not.toHaveBeenCalled();
  });

  test('the route wins over the model, which wins over the shared limit, which wins over the data', async () => {
    const route = { provider: 'openai', model: 'gpt-6-luna' };
    const memory = { contextTokenLimit: 128_000 };
    const providers = { openai: { models: { 'gpt-6-luna': { contextTokens: 2_000 } } } };
    expect(await windowOf({ ...route, contextTokens: 1_000 }, { memory, providers })).toBe(1_000);
    expect(await windowOf(route, { memory, providers })).toBe(2_000);
    expect(await windowOf(route, { memory })).toBe(128_000);
  });

  test('a default that was filled in does not count as set, however often it is resolved', () => {
    const twice = resolveConfig({ ...resolveConfig({}, {}) }, {});
    expect(chosenWindowOf(twice)).toBeUndefined();
    twice.memory.contextTokenLimit = 9_000;
    expect(chosenWindowOf(twice)).toBe(9_000);
    expect(chosenWindowOf(resolveConfig({ memory: { contextTokenLimit: 128_000 } }, {}))).toBe(128_000);
  });

  test("Ollama's num_ctx is the window, in an adapter object too", async () => {
    const ollama = new OllamaProviderAdapter({ models: { '*': { body: { options: { num_ctx: 4_096 } } } } });
    expect(await windowOf({ provider: 'ollama', model: 'm' }, { providers: { ollama } })).toBe(4_096);
  });

  test('a window that only the package knows is not settled', () => {
    const { router, route } = routed({ provider: 'openai', model: 'gpt-4' });
    expect(router.settledWindowOf(route)).toBeUndefined();
    expect(router.settledWindowOf({ ...route, contextTokens: 5 })).toBe(5);
  });
});

describe('costs', () => {
  const usage = { input: 100_000, cacheRead: 50_000, output: 10_000 };
  const haiku = { provider: 'anthropic', model: 'claude-haiku-4-5' };

  test('cached input is charged at its own price', async () => {
    expect(await costOf(haiku, usage)).toBeCloseTo(0.05 + 0.005 + 0.05);
  });

  test('a price in the settings wins', async () => {
    const priced = (price) => costOf(haiku, usage, { models: { prices: { [haiku.model]: price } } });
    expect(await priced({ input: 10, output: 40 })).toBeCloseTo(1.4);
    expect(await priced({ input: 10, output: 40, cachedInput: 0 })).toBeCloseTo(0.9);
  });

  test('an unknown or self-hosted model has none', async () => {
    expect(await costOf({ provider: 'openai', model: 'constructor' }, usage)).toBeUndefined();
    expect(await costOf({ provider: 'vllm', model: 'gpt-oss-20b' }, usage)).toBeUndefined();
  });

  test('a report of more cached tokens than input still has one', async () => {
    expect(await costOf(haiku, { input: 1, cacheRead: 1_000_000, output: 0 })).toBeCloseTo(0.1);
  });
});

test("a route's effort and options reach the adapter under the request's own, and it can report back", async () => {
  const seen = [];
  const adapter = {
    id: 'own',
    async chat(request, call) {
      seen.push(request);
      call.onRequest({ protocol: 'own', streaming: false, body: { n: seen.length } });
      call.onWarning('changed');
      return {
        message: { role: 'assistant', content: [] },
        finishReason: 'stop',
        usage: { input: 0, output: 0 },
      };
    },
  };
  const providerOptions = { own: { a: { b: 1, c: 1 }, stop: ['x'] } };
  const route = { provider: 'own', model: 'm', adapter, effort: 'low', providerOptions };
  const call = { signal: new AbortController().signal, onRequest: vi.fn(), onWarning: vi.fn() };
  const ask = (own) =>
    chatWithRetries(route, { messages: [], tools: [], ...own }, call, { maxRetries: 0, idleMs: 9_000 });
  await ask({ effort: undefined });
  await ask({ effort: 'high', providerOptions: { own: { a: { c: 2 }, stop: ['y'] } } });
  expect(seen).toMatchObject([
    { effort: 'low', providerOptions },
    { effort: 'high', providerOptions: { own: { a: { b: 1, c: 2 }, stop: ['y'] } } },
  ]);
  expect(call.onRequest.mock.calls.map(([{ body }]) => body)).toEqual([{ n: 1 }, { n: 2 }]);
  expect(call.onWarning).toHaveBeenCalledWith('changed');
});
