import { Engine } from 'ganglion';
import { expect, test } from 'vitest';
import { freePort } from '../../scripts/servers/launch.js';
import { testEngine } from '../support/engine.js';

test.each([
  [{ buget: {} }, /buget .*"budget"/],
  [{ runtime: { toolLoop: { maxStep: 3 } } }, /runtime\.toolLoop\.maxStep .*"maxSteps"/],
  [{ providers: { openai: { baseUrl: 'http://x' } } }, /providers\.openai\.baseUrl .*"baseURL"/],
  [{ providers: { opnai: {} } }, /providers\.opnai .*"openai"/],
  [{ providers: { mine: { type: 'antropic' } } }, /providers\.mine\.type .*"anthropic"/],
  [{ logLevel: 'warning' }, /logLevel .*"warn"/],
  [{ budget: { maxTokens: -1 } }, /budget\.maxTokens/],
])('%j is refused with its path', (config, message) => {
  expect(() => new Engine(config)).toThrow(message);
});

test('a mapping to an unknown provider is refused at start', async () => {
  const engine = testEngine({
    models: { capabilityMapping: { 'high-reasoning': { provider: 'opneai', model: 'm' } } },
  });
  await expect(engine.start()).rejects.toThrow(/high-reasoning\.provider .*"openai"/);
});

test.each([
  ['bus', 'nats', 'bus.url'],
  ['store', 'redis', 'store.url'],
])('an unreachable %s names its address and setting, but not its password', async (key, scheme, setting) => {
  const address = `127.0.0.1:${await freePort()}`;
  const engine = testEngine({ [key]: { url: `${scheme}://user:hunter2@${address}` } });
  const { message } = await engine.start().catch((error) => error);
  expect(message).toContain(address);
  expect(message).toContain(setting);
  expect(message).not.toContain('hunter2');
  expect((await engine.run('Hello')).error.message).toBe(message);
});

test.each([
  [{}, 'OPENAI_API_KEY or ANTHROPIC_API_KEY'],
  [{ providers: { openai: {} } }, 'OPENAI_API_KEY'],
  [{ providers: { anthropic: {} } }, 'ANTHROPIC_API_KEY'],
])('with %j a missing key names %s', async (config, variable) => {
  const { error } = await testEngine(config).run('Hello');
  expect(error).toMatchObject({ code: 'MISSING_API_KEY', message: expect.stringContaining(variable) });
});
