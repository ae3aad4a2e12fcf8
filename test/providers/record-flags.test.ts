import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { AnthropicProviderAdapter, MockProviderAdapter } from 'ganglion/providers';
import { afterEach, expect, test, vi } from 'vitest';
import { withModelFlags } from '../../src/cli/model-flags.js';
import { resolveConfig } from '../../src/config/config.js';
import { testEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { dialects, modelServer } from '../support/model-server.js';
import { runCli } from '../support/processes.js';

const configured = (config, flags) => withModelFlags(resolveConfig(config, {}), flags);

afterEach(() => vi.unstubAllEnvs());

async function threeLevels() {
  const server = await modelServer([dialects.openai.text('Hi')]);
  const [env, config, flags] = ['environment', 'config', 'flags'].map((name) => ({
    apiKey: `${name}-key`,
    baseURL: `${server.url}/${name}`,
    organization: `${name}-org`,
    project: `${name}-project`,
  }));
  vi.stubEnv('OPENAI_API_KEY', env.apiKey);
  vi.stubEnv('OPENAI_BASE_URL', env.baseURL);
  vi.stubEnv('OPENAI_ORG_ID', env.organization);
  vi.stubEnv('OPENAI_PROJECT_ID', env.project);
  return { requests: server.requests, config: { providers: { openai: config } }, flags };
}

const sentBy = (level) => ({
  url: `/${level}/chat/completions`,
  headers: {
    authorization: `Bearer ${level}-key`,
    'openai-organization': `${level}-org`,
    'openai-project': `${level}-project`,
  },
});

test.each(['environment', 'config'])('with no flags, the last level given wins: %s', async (level) => {
  const { requests, config } = await threeLevels();
  const { providers, models } = configured(level === 'config' ? config : {}, {});
  await testEngine({ providers, models }).run('Hi');
  expect(requests).toMatchObject([sentBy(level)]);
});

test('flags win over both', async () => {
  const { requests, config, flags } = await threeLevels();
  const cwd = scratchFolder();
  writeFileSync(join(cwd, 'config.json'), JSON.stringify(config));
  const connection = ['--api-key', flags.apiKey, '--api-base', flags.baseURL];
  const account = ['--organization', flags.organization, '--project', flags.project];
  await runCli(['run', 'Hi', '--config', 'config.json', ...connection, ...account], { cwd });
  expect(requests).toMatchObject([sentBy('flags')]);
});

test('flags go to the mapped provider alone, and leave the mapping as it is', () => {
  const capabilityMapping = { 'fast-cheap': { provider: 'gemini', model: 'flash' } };
  const providers = { openai: { timeoutMs: 1 }, gemini: { timeoutMs: 2, apiKey: 'kept' } };
  const config = configured({ providers, models: { capabilityMapping } }, { providerTimeout: 3, apiKey: '' });
  expect(config.providers).toEqual({ openai: { timeoutMs: 1 }, gemini: { timeoutMs: 3, apiKey: 'kept' } });
  expect(config.models.capabilityMapping).toEqual(capabilityMapping);
});

test.each([{ mock: {} }, { fake: { type: 'mock' } }, { scripted: new MockProviderAdapter([]) }])(
  'flags never touch a mock (%#)',
  (providers) => {
    expect(configured({ providers }, { apiKey: 'key', project: 'p' }).providers).toEqual(providers);
  },
);

test('a flag that is wrong, or can have no effect, is refused', () => {
  expect(() => configured({}, { apiBase: 'localhost' })).toThrow(/--api-base/);
  expect(() => configured({}, { providerTimeout: 0 })).toThrow(/--provider-timeout/);
  const providers = { anthropic: new AnthropicProviderAdapter() };
  expect(() => configured({ providers }, { apiKey: 'key' })).toThrow(/adapter object/);
});

test('--provider and --model never make a chat model of an embedder, and keep what the provider serves', () => {
  const embedding = { provider: 'openai', model: 'small' };
  const claude = { provider: 'anthropic', model: 'claude' };
  const mappingWith = (capabilityMapping, flags) =>
    configured({ providers: { anthropic: {} }, models: { capabilityMapping } }, flags).models
      .capabilityMapping;
  const onOpenAI = { embedding, 'high-reasoning': { provider: 'openai', model: 'gpt-6-luna' } };
  expect(mappingWith({ embedding }, { model: 'claude' })).toEqual({ embedding, 'high-reasoning': claude });
  expect(mappingWith({ embedding }, { provider: 'openai' })).toEqual(onOpenAI);
  expect(
    mappingWith({ embedding, 'high-reasoning': claude, 'fast-cheap': claude }, { provider: 'openai' }),
  ).toEqual(onOpenAI);
});
