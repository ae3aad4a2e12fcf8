import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { AnthropicProviderAdapter, MockProviderAdapter } from 'ganglion/providers';
import { expect, test } from 'vitest';
import { withModelFlags } from '../../src/cli/model-flags.js';
import { resolveConfig } from '../../src/protocol/config.js';
import { scratchFolder } from '../support/folders.js';
import { dialects, modelServer } from '../support/model-server.js';
import { runCli } from '../support/processes.js';

const configured = (config, flags) => withModelFlags(resolveConfig(config, {}), flags);

test.each(['environment', 'config', 'flags'])('the last level given wins: %s', async (level) => {
  const server = await modelServer([dialects.openai.text('Hi')]);
  const cwd = scratchFolder();
  const [env, config, flags] = ['environment', 'config', 'flags'].map((name) => ({
    apiKey: `${name}-key`,
    baseURL: `${server.url}/${name}`,
    organization: `${name}-org`,
    project: `${name}-project`,
  }));
  if (level !== 'environment') {
    const source = `export default ${JSON.stringify({ providers: { openai: config } })}`;
    writeFileSync(join(cwd, 'ganglion.config.mjs'), source);
  }
  const { apiKey, baseURL, organization, project } = flags;
  const args = [
    '--api-key',
    apiKey,
    '--api-base',
    baseURL,
    '--organization',
    organization,
    '--project',
    project,
  ];
  await runCli(['run', 'Hi', ...(level === 'flags' ? args : [])], {
    cwd,
    env: {
      OPENAI_API_KEY: env.apiKey,
      OPENAI_BASE_URL: env.baseURL,
      OPENAI_ORG_ID: env.organization,
      OPENAI_PROJECT_ID: env.project,
    },
  });
  expect(server.requests[0]).toMatchObject({
    url: `/${level}/chat/completions`,
    headers: {
      authorization: `Bearer ${level}-key`,
      'openai-organization': `${level}-org`,
      'openai-project': `${level}-project`,
    },
  });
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
  const onOpenAI = { embedding, 'high-reasoning': { provider: 'openai', model: 'gpt-4o' } };
  expect(mappingWith({ embedding }, { model: 'claude' })).toEqual({ embedding, 'high-reasoning': claude });
  expect(mappingWith({ embedding }, { provider: 'openai' })).toEqual(onOpenAI);
  expect(
    mappingWith({ embedding, 'high-reasoning': claude, 'fast-cheap': claude }, { provider: 'openai' }),
  ).toEqual(onOpenAI);
});
