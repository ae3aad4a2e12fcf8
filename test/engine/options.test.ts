import { validateConfig } from 'ganglion';
import { QwenProviderAdapter } from 'ganglion/providers';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { chat, windowed } from '../context/rig.js';
import { addTool, callTo, collect, scriptedEngine, testEngine, untilAbort } from '../support/engine.js';
import { dialects, modelServer } from '../support/model-server.js';

const offered = (request) => request.tools.map(({ name }) => name);
const mock = (model) => ({ provider: 'mock', model });

test('validateConfig fills in defaults, and names a wrong key', () => {
  expect(validateConfig({}).runtime.toolLoop.maxSteps).toBe(25);
  expect(() => validateConfig({ storage: {} })).toThrow('storage is not a known key');
});

test('a stream has the reasoning, the steps of the loop, each call and the usage so far', async () => {
  const usage = { input: 3, output: 2 };
  const { engine } = scriptedEngine([
    { reasoning: 'Hm', usage, toolCalls: [{ id: 'c', name: 'look', input: { n: 1 } }] },
    { text: 'Seen', usage },
  ]);
  await addTool(engine, 'look', () => Promise.reject(new Error('dark')));
  const chunks = await collect(engine.runStream('Go'));
  expect(chunks.filter(({ type }) => !type.startsWith('phase-'))).toMatchObject([
    { type: 'tool-loop-step', step: 1, maxSteps: 25 },
    { type: 'reasoning-delta', content: 'Hm' },
    { type: 'usage', tokens: 5, toolCalls: 0 },
    { type: 'tool-call-start', callId: 'c', tool: 'look', argumentsPreview: '{"n":1}' },
    { type: 'tool-call-end', callId: 'c', success: false, errorCode: 'TOOL_FAILED', errorMessage: 'dark' },
    { type: 'tool-loop-step', step: 2 },
    { type: 'delta', content: 'Seen' },
    { type: 'usage', tokens: 10, toolCalls: 1 },
    { type: 'tool-loop-final', steps: 2, success: true },
    { type: 'done', output: { content: 'Seen', deliveryMode: 'streaming' } },
  ]);
});

test('a lower compressionThreshold compresses sooner', async () => {
  const compressionsAt = async (compressionThreshold) => {
    const { engine, compressions } = windowed(() => 'ok', { memory: { compressionThreshold, tailKeep: 2 } });
    await chat(engine, 6);
    return compressions().length > 0;
  };
  expect([await compressionsAt(undefined), await compressionsAt(0.5)]).toEqual([false, true]);
});

test.each([
  [{}, 'big'],
  [{ maxToolNames: 2 }, 'small'],
  [{ maxToolNames: 2, capability: 'tiny' }, 'tiny'],
  [{ maxToolNames: 2, enabled: false }, 'big'],
])('with two tools, shortTaskRoute %j asks the %s model', async (shortTaskRoute, expected) => {
  const capabilityMapping = {
    'high-reasoning': mock('big'),
    'fast-cheap': mock('small'),
    tiny: mock('tiny'),
  };
  const { engine } = scriptedEngine([({ model }) => model], {
    models: { capabilityMapping },
    runtime: { toolLoop: { shortTaskRoute } },
  });
  for (const name of ['a', 'b']) await addTool(engine, name, () => '');
  expect((await engine.run('Go')).content).toBe(expected);
});

test.each([
  ['intent', { intent: { mode: 'llm' } }],
  ['validation', { validation: { mode: 'always' } }],
  ['planning', { intent: { additionalComplexPatterns: ['Go'] } }],
])('phaseTimeouts.%s limits the calls of that phase, which has a model of its own', async (phase, config) => {
  const step = ({ model }, { signal }) => (model === phase ? untilAbort(signal) : 'ok');
  const { engine, events } = scriptedEngine(Array(9).fill(step), {
    ...config,
    models: { maxRetries: 0, capabilityMapping: { 'high-reasoning': mock('big'), [phase]: mock(phase) } },
    runtime: { phaseTimeouts: { [phase]: { llmWaitFirstTokenMs: 20 } } },
  });
  await addTool(engine, 'look', () => '');
  await engine.run('Go');
  expect(events.find(({ type, payload }) => type === 'llm_call_end' && !payload.success)).toMatchObject({
    phase,
    payload: { model: phase, error: { code: 'PROVIDER_TIMEOUT' } },
  });
});

describe('discovery', () => {
  test('offerAllUpTo and offerBest size the offer', async () => {
    const { engine, model } = scriptedEngine(['ok'], { discovery: { offerAllUpTo: 2, offerBest: 1 } });
    for (const name of ['rain', 'wind', 'sun'])
      await addTool(engine, name, () => '', { description: 'Weather' });
    await engine.run('Will the weather bring rain?');
    expect(offered(model.requests[0])).toEqual(['rain', 'make-plan', 'read-result', 'search-tools']);
  });

  test.each([
    [{}, 3, 4],
    [{ maxMatchedSkills: 1, maxListedSkills: 2 }, 1, 2],
    [{ threshold: 1 }, 0, 4],
  ])('%j adds %i skills and lists %i', async (discovery, added, listed) => {
    const { engine, model } = scriptedEngine(['ok'], { discovery: { threshold: 0.01, ...discovery } });
    for (const name of ['one', 'two', 'three', 'four'])
      await engine.registry.register({
        kind: 'skill',
        name,
        description: 'Tying knots',
        instructions: 'PULL',
      });
    await engine.run('Help with tying knots');
    const [{ system, messages }] = model.requests;
    const count = (text) => JSON.stringify([system, messages]).split(text).length - 1;
    expect([count('PULL'), count(': Tying knots')]).toEqual([added, listed]);
  });

  test('timeoutMs ends the wait for a trigger', async () => {
    const { engine, events } = scriptedEngine(['ok'], { discovery: { timeoutMs: 20 } });
    await addTool(engine, 'look', () => '', { trigger: { type: 'custom', handler: 'mute' } });
    engine.registry.registerTrigger('mute', ({ signal }) => untilAbort(signal));
    expect((await engine.run('Go')).content).toBe('ok');
    expect(events.find(({ type }) => type === 'warning').payload.message).toContain('20 ms');
  });

  test("a displayName is searched, and a skill's files are listed with their type and hint", async () => {
    const { engine, model } = scriptedEngine([callTo('read-skill', { name: 's1' }), 'ok']);
    await engine.registry.register({
      kind: 'skill',
      name: 's1',
      displayName: 'Origami',
      description: 'Folding',
      instructions: 'Fold.',
      resources: [{ path: 'crane.sh', type: 'script', loadHint: 'For birds' }],
    });
    expect(await engine.registry.discover('origami')).toMatchObject([{ descriptor: { name: 's1' } }]);
    await engine.run('Go');
    expect(JSON.stringify(model.requests[1].messages)).toContain('- crane.sh (script): For birds');
  });
});

test('gateway.taskTimeoutMs fails a task that nobody serves', async () => {
  const engine = testEngine({ gateway: { taskTimeoutMs: 20 } });
  await expect(engine.tasks.run('core/absent')).rejects.toMatchObject({ code: 'TASK_DEADLINE' });
});

describe('providers', () => {
  test('Anthropic takes its key and address from the environment', async () => {
    const { url, requests } = await modelServer([dialects.anthropic.text('Hi')]);
    vi.stubEnv('ANTHROPIC_API_KEY', 'from-env').stubEnv('ANTHROPIC_BASE_URL', `${url}/gateway`);
    onTestFinished(() => void vi.unstubAllEnvs());
    const ownServerOnly = (address, init) =>
      String(address).startsWith(url) ? fetch(address, init) : Promise.reject(new Error(address));
    const engine = testEngine({ providers: { anthropic: { fetch: ownServerOnly } } });
    expect((await engine.run('Hi')).content).toBe('Hi');
    expect(requests).toMatchObject([
      { url: '/gateway/v1/messages', headers: { authorization: 'Bearer from-env' } },
    ]);
  });

  test.each(['openai', 'anthropic', 'gemini', 'ollama', 'qwen'])(
    '%s sends its headers, and gives up at its timeoutMs',
    async (type) => {
      const { url } = await modelServer([() => {}]);
      const spy = vi.fn(fetch);
      const settings = { apiKey: 'key', baseURL: url, defaultModel: 'm', headers: { 'x-team': 'a' } };
      const engine = testEngine({
        providers: { [type]: { ...settings, fetch: spy, timeoutMs: 50 } },
        models: { maxRetries: 0 },
      });
      expect((await engine.run('Hi')).error.code).toBe('PROVIDER_TIMEOUT');
      expect(new Headers(spy.mock.calls[0][1].headers).get('x-team')).toBe('a');
    },
  );

  test('QwenProviderAdapter speaks the dialect of its preset', async () => {
    const { url, requests } = await modelServer([dialects.openai.text('Hi')]);
    const route = { provider: 'qwen', model: 'qwen-max', maxOutputTokens: 9, temperature: 0.5 };
    const engine = testEngine({ models: { capabilityMapping: { 'high-reasoning': route } } });
    engine.useProvider(new QwenProviderAdapter({ apiKey: 'key', baseURL: url }));
    expect((await engine.run('Hi')).content).toBe('Hi');
    expect(requests[0].body).toMatchObject({ model: 'qwen-max', max_tokens: 9, temperature: 0.5 });
  });

  test('Ollama is told the window that the engine budgets for', async () => {
    const reply = { message: { content: 'Hi' }, done: true };
    const { url, requests } = await modelServer([(_, response) => void response.end(JSON.stringify(reply))]);
    const providers = { ollama: { baseURL: url, defaultModel: 'm' } };
    await testEngine({ providers, memory: { contextTokenLimit: 12_345 } }).run('Hi');
    expect(requests[0].body.options.num_ctx).toBe(12_345);
  });
});

test.each([
  ['openai', '"input_audio":{"data":"UklGRiQA","format":"wav"}'],
  ['gemini', '"inlineData":{"mimeType":"audio/wav","data":"UklGRiQA"}'],
  ['qwen', 'cannot read audio/wav'],
  ['anthropic', 'is left out'],
  ['ollama', 'is left out'],
])('audio reaches %s as %s', async (type, expected) => {
  const { url, requests } = await modelServer([]);
  const engine = testEngine({ providers: { [type]: { apiKey: 'key', baseURL: url, defaultModel: 'm' } } });
  await engine.run({ content: [{ type: 'file', mimeType: 'audio/wav', data: 'UklGRiQA' }] });
  expect(JSON.stringify(requests[0].body)).toContain(expected);
});
