import { GanglionError } from 'ganglion';
import { MockProviderAdapter } from 'ganglion/testing';
import { expect, test } from 'vitest';
import { addTool, callTo, collect, scriptedEngine, shownText, untilAbort } from '../support/engine.js';
import { dialects, modelServer } from '../support/model-server.js';

const down = { error: new GanglionError('PROVIDER_UNAVAILABLE', 'It is down.') };

function withSpare(script, spareScript, { providers = {}, ...models } = {}) {
  const spare = new MockProviderAdapter(spareScript, 'spare');
  const rig = scriptedEngine(script, {
    providers: { spare, ...providers },
    models: { maxRetries: 0, retryDelayMs: 0, providerFallbackOrder: ['mock', 'spare'], ...models },
  });
  const fallbacks = () => rig.events.filter(({ type }) => type === 'provider_fallback').map((e) => e.payload);
  return { ...rig, spare, fallbacks };
}

test('after its retries a call moves on, withdrawing its text and not planning again', async () => {
  const { engine, model, events, fallbacks } = withSpare([down, { text: 'Half', ...down }], ['Whole.'], {
    maxRetries: 1,
  });
  const chunks = await collect(engine.runStream('Hi'));
  model.assertDone();
  expect(shownText(chunks)).toBe('Whole.');
  expect(chunks.filter(({ type }) => type === 'reset')).toEqual([{ type: 'reset', reason: 'fallback' }]);
  expect(fallbacks()).toMatchObject([{ from: 'mock', to: 'spare', error: { code: 'PROVIDER_UNAVAILABLE' } }]);
  expect(events.filter(({ type, phase }) => type === 'phase_enter' && phase === 'planning')).toHaveLength(1);
});

test('a provider with no key is passed over, and the next uses its mapped model', async () => {
  const { engine, spare, fallbacks } = withSpare([down], ['Yes.'], {
    providerFallbackOrder: ['spare', 'mock', 'anthropic'],
    capabilityMapping: {
      'high-reasoning': { provider: 'mock', model: 'big', temperature: 1 },
      vision: { provider: 'spare', model: 'sharp' },
    },
  });
  const chunks = await collect(engine.runStream('Hi'));
  expect(chunks.map(({ type }) => type)).not.toContain('reset');
  expect(spare.requests).toMatchObject([{ model: 'sharp', temperature: undefined }]);
  expect(fallbacks()).toMatchObject([{ to: 'spare' }]);
});

test('a run stays with the fallback, and the next run starts over', async () => {
  const { engine, model, spare } = withSpare([down, 'Back.'], [callTo('look'), 'Seen.']);
  await addTool(engine, 'look', () => 'ok');
  expect((await engine.run('Hi')).content).toBe('Seen.');
  expect((await engine.run('Hi')).content).toBe('Back.');
  model.assertDone();
  spare.assertDone();
});

test('the last error is reported when every provider fails', async () => {
  const { engine } = withSpare([down], [{ error: new GanglionError('PROVIDER_AUTH', 'Bad key.') }]);
  expect(await engine.run('Hi')).toMatchObject({ status: 'failed', error: { code: 'PROVIDER_AUTH' } });
});

test('a rejected or cancelled request goes to no other provider', async () => {
  const controller = new AbortController();
  const cancel = (_, { signal }) => {
    queueMicrotask(() => controller.abort());
    return untilAbort(signal);
  };
  const { engine, spare } = withSpare([{ error: new GanglionError('PROVIDER_REJECTED', 'No.') }, cancel], []);
  expect((await engine.run('Hi')).error.code).toBe('PROVIDER_REJECTED');
  expect((await engine.run('Hi', { signal: controller.signal })).error.code).toBe('CANCELLED');
  expect(spare.requests).toEqual([]);
});

test('a conversation moves from the OpenAI SDK to the Anthropic SDK in the middle of a tool loop', async () => {
  const { openai, anthropic } = dialects;
  const first = await modelServer([
    openai.call('look', { at: 1 }),
    (_, response) => void response.writeHead(503).end('{}'),
  ]);
  const second = await modelServer([anthropic.text('Seen.')]);
  const { engine } = withSpare([], [], {
    providers: { ...openai.settings(first.url), ...anthropic.settings(second.url) },
    capabilityMapping: { 'high-reasoning': { provider: 'openai', model: 'gpt-4o' } },
    providerFallbackOrder: ['openai', 'anthropic'],
  });
  const calls = await addTool(engine, 'look', () => 'a bird');
  expect((await engine.run('Hi')).content).toBe('Seen.');
  expect(anthropic.lastResult(second.requests[0].body)).toBe('a bird');
  expect(calls).toHaveLength(1);
});

test('a misspelt provider is named at the start', async () => {
  const { engine } = withSpare([], [], { providerFallbackOrder: ['antropic'] });
  await expect(engine.start()).rejects.toThrow(/providerFallbackOrder.*did you mean "anthropic"/);
});
