import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Engine } from 'ganglion';
import { OpenAIProviderAdapter } from 'ganglion/providers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { collect, shownText } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { dialects, modelServer } from '../support/model-server.js';
import { runCli } from '../support/processes.js';

const openai = (model) => ({ provider: 'openai', model });

/** Every section spelt out, as in a project that keeps its descriptors beside its data. */
function settings(folder, providerFallbackOrder) {
  return {
    hooks: { failureBehavior: 'continue', writeHookTimeout: 5_000 },
    safety: {
      promptInjectionPatterns: [],
      workspaceRoot: folder,
      maxRecursionDepth: 10,
      maxInputSizeBytes: 1e6,
    },
    budget: { maxWallTimeMs: 300_000, maxToolCalls: 50, maxTokens: 50_000 },
    models: {
      providerFallbackOrder,
      capabilityMapping: {
        vision: openai('gpt-4o'),
        'fast-cheap': openai('gpt-4o-mini'),
        'high-reasoning': openai('gpt-4o'),
      },
    },
    memory: {
      archivePath: join(folder, '.ganglion/archive.jsonl'),
      vectorIndexLimit: 10_000,
      tailKeep: 12,
      headKeep: 4,
      compressionThreshold: 0.8,
      contextTokenLimit: 8_000,
    },
    runtime: { failFast: false, defaultTaskTimeoutMs: 120_000, maxConcurrency: 4, planMode: false },
    registry: { enableVectorIndexing: false, descriptorPaths: [join(folder, '.ganglion')] },
    observability: { maskSensitiveData: true, enabled: true },
  };
}

test('a program with full settings, its own adapter and a full context streams an answer', async () => {
  const server = await modelServer([dialects.openai.text('Use a ', 'timer.')]);
  vi.stubEnv('OPENAI_BASE_URL', server.url);
  onTestFinished(() => void vi.unstubAllEnvs());
  const folder = scratchFolder();
  const engine = new Engine({ ...settings(folder, ['openai']), dataDir: join(folder, '.ganglion') });
  onTestFinished(() => engine.dispose());
  engine.useProvider(new OpenAIProviderAdapter({ apiKey: 'key' }));
  const chunks = await collect(
    engine.runStream(
      { metadata: { modality: 'text' }, content: 'How do I debounce?' },
      {
        scopes: ['read', 'write'],
        budget: { maxDurationMs: 60_000, maxTokens: 20_000 },
        principal: { userId: 'u' },
        traceId: crypto.randomUUID(),
        sessionId: 's',
        requestId: crypto.randomUUID(),
      },
    ),
  );
  expect([shownText(chunks), chunks.at(-1).output.status]).toEqual(['Use a timer.', 'success']);
  expect(server.requests.map(({ body }) => body.model)).toEqual(['gpt-4o']);
});

test('the same settings work as a config file, with a fallback provider that has no key', async () => {
  const server = await modelServer([dialects.openai.text('Hello')]);
  const cwd = scratchFolder();
  mkdirSync(join(cwd, '.ganglion'));
  writeFileSync(
    join(cwd, 'ganglion.config.ts'),
    `import type { EngineConfig } from 'ganglion';
    const config: EngineConfig = ${JSON.stringify(settings('.', ['openai', 'anthropic']))};
    export default config;`,
  );
  const env = { OPENAI_API_KEY: 'key', OPENAI_BASE_URL: server.url };
  expect(await runCli(['run', 'Hi'], { cwd, env })).toMatchObject({ code: 0, stdout: 'Hello\n' });
});
