import {
  createAuditor,
  dataFrame,
  FramedWireAdapter,
  MockProviderAdapter,
  SSE_HEADERS,
} from 'ganglion/providers';
import { expect, test } from 'vitest';
import { addTool, scriptedEngine, testEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { dialects, modelServer } from '../support/model-server.js';

const failing = (status) => (_, response) =>
  void response.writeHead(status).end('{"error":{"message":"down"}}');
const route = (provider, model) => ({ provider, model });

function audits(engine) {
  const records = [];
  engine.useEmitter({ emit: ({ type, payload }) => void (type === 'audit' && records.push(payload)) });
  return records;
}

test("every attempt leaves an audit record with the provider's raw figures", async () => {
  const { url } = await modelServer([failing(429), dialects.anthropic.text('Hi')]);
  const engine = testEngine({ providers: dialects.anthropic.settings(url), models: { retryDelayMs: 0 } });
  const records = audits(engine);
  const output = await engine.run('Hi', {
    principal: { userId: 'ann' },
    modelOverride: { model: 'claude-x' },
  });
  expect(records).toMatchObject([
    { status: 'rate_limited', access_model: 'claude-x' },
    {
      status: 'success',
      user_id: 'ann',
      input_tokens: 10,
      output_tokens: 5,
      time_to_first_token: expect.any(Number),
      metadata: { token_breakdown: { cache_read: 20 } },
    },
  ]);
  expect(output.metadata.tokenUsage.input).toBe(30);
});

test('an adapter with no plugin is audited by its usage', async () => {
  const { engine } = scriptedEngine([{ text: 'Hi', usage: { input: 3, output: 4 } }]);
  const records = audits(engine);
  await engine.run('Hi');
  expect(records).toMatchObject([{ status: 'success', input_tokens: 3, output_tokens: 4 }]);
});

test('an override lasts for a request, or for a session until it is ended, across restarts', async () => {
  const dataDir = scratchFolder();
  const which = ({ model }) => model;
  const ask = async (engine, modelOverride?) =>
    (await engine.run('Hi', { sessionId: 's', modelOverride })).content;
  const before = scriptedEngine(Array(3).fill(which), { dataDir }).engine;
  expect([
    await ask(before, { model: 'once' }),
    await ask(before),
    await ask(before, { model: 'kept', scope: 'session' }),
  ]).toEqual(['once', 'mock', 'kept']);
  await before.dispose();
  const { engine } = scriptedEngine(Array(3).fill(which), { dataDir });
  expect([await ask(engine), await ask(engine, null), await ask(engine)]).toEqual(['kept', 'mock', 'mock']);
});

test('a conversation moves between families in mid-run, with call ids that the next one accepts', async () => {
  const call = JSON.parse(
    JSON.stringify(dialects.openai.call('look', {})).replace('call_1', 'functions.look:0'),
  );
  const [first, second] = [
    await modelServer([call, failing(500)]),
    await modelServer([dialects.anthropic.text('Seen')]),
  ];
  const engine = testEngine({
    providers: { ...dialects.openai.settings(first.url), ...dialects.anthropic.settings(second.url) },
    models: { maxRetries: 0, providerFallbackOrder: ['openai', 'anthropic'] },
  });
  const calls = await addTool(engine, 'look', () => 'a cat');
  expect([(await engine.run('Look')).content, calls.length]).toEqual(['Seen', 1]);
  const [, use, result] = second.requests[0].body.messages.map(({ content }) => content[0]);
  expect(use.id).toMatch(/^[\w-]+$/);
  expect(result.tool_use_id).toBe(use.id);
});

test('a provider with no key gives way to its fallback', async () => {
  const models = {
    capabilityMapping: { 'high-reasoning': route('openai', 'm') },
    providerFallbackOrder: ['openai', 'mock'],
  };
  expect((await scriptedEngine(['Stood in'], { models }).engine.run('Hi')).content).toBe('Stood in');
});

test('a family from outside is called with the context, and audited by its own auditor', async () => {
  const contexts = [];
  const image = { type: 'image', mimeType: 'image/png', data: 'AAAA' };
  const plugin = {
    family: 'painter',
    protocols: [{ name: 'painter.paint', method: 'POST', paths: ['/paint'], capability: 'chat' }],
    auditor: createAuditor('painter', (chunk) => ({ output: chunk.strokes })),
    createWireAdapter: (options) =>
      new FramedWireAdapter({ headers: SSE_HEADERS, frame: dataFrame, errorBody: String }, options),
    createAdapter: ({ id }) => ({
      id,
      family: 'painter',
      defaultModel: 'oil',
      async chat(_, call) {
        contexts.push(call.context);
        call.onRequest?.({ protocol: 'painter.paint', streaming: false, body: {} });
        call.onChunk?.({ strokes: 7 });
        return {
          message: { role: 'assistant', content: [image] },
          finishReason: 'stop',
          usage: { input: 1, output: 7 },
        };
      },
    }),
  };
  const engine = testEngine({ plugins: [plugin], providers: { studio: { type: 'painter' } } });
  const records = audits(engine);
  const output = await engine.run('Paint', { traceId: 'trace', principal: { orgId: 'acme' } });
  expect(output).toMatchObject({
    type: 'image',
    status: 'success',
    metadata: { generatedImages: [image], generatedMedia: [image] },
  });
  expect([contexts, records]).toMatchObject([
    [{ traceId: 'trace', tenant: 'acme' }],
    [{ protocol_id: 'painter.paint', output_tokens: 7 }],
  ]);
});

test('engine.models routes by capability, and a mapped embedding model serves discovery', async () => {
  const embedded = [];
  const mock = Object.assign(new MockProviderAdapter(), {
    listModels: async () => ['a', 'b'],
    embed: async ({ model, texts }) =>
      texts.map((text) => embedded.push(`${model} ${text}`) && [1, text.length]),
  });
  const engine = testEngine({
    providers: { mock },
    models: { capabilityMapping: { embedding: route('mock', 'small'), rerank: route('mock', 'r') } },
  });
  await addTool(engine, 'look', () => '');
  await engine.registry.discover('where is it', { kind: 'tool' });
  expect([await engine.models.list(), embedded]).toEqual([
    ['a', 'b'],
    expect.arrayContaining(['small where is it']),
  ]);
  await expect(engine.models.rerank('q', ['d'])).rejects.toThrow('mock cannot rerank');
  await expect(engine.models.generateImage('A cat')).rejects.toThrow('capabilityMapping.text-to-image');
});
