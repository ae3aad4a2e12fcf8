import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { GanglionError } from 'ganglion';
import { Neuron } from 'ganglion/neuron';
import { OpenAIProviderAdapter } from 'ganglion/providers';
import { describe, expect, onTestFinished, test } from 'vitest';
import { served } from '../server/session-client.js';
import {
  addTool,
  callTo,
  lastText,
  recordingLogger,
  scriptedEngine,
  testEngine,
  testNeuron,
} from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { modelServer } from '../support/model-server.js';

const INTERNAL = 'db.internal:5432';
const USER = { userId: 'ann', uses: ['sessions', 'tasks', 'providers'], scopes: ['read', 'write'] };
const SERVICE = { ...USER, userId: undefined, service: true };
const whole = (value) => inspect(value, { depth: 20, maxStringLength: null, maxArrayLength: null });
const failing =
  (status, message, more = {}) =>
  (_, response) =>
    void response
      .writeHead(status, { 'content-type': 'application/json', 'x-upstream': INTERNAL })
      .end(JSON.stringify({ error: { message, ...more } }));
const on = (provider) => ({
  models: { maxRetries: 0, maxResends: 0, capabilityMapping: { 'high-reasoning': { provider, model: 'm' } } },
});
const boom = () => {
  throw new Error(`cannot reach ${INTERNAL}`);
};

/** All that a caller can learn of one run: its stream, its answer when asked again, and its session. */
async function allOf(client, session) {
  const [path, body] = [`/sessions/${session}`, { input: 'Hi', requestId: 'r' }];
  const events = await (await client.events(`${path}/messages`, body)).until();
  return {
    events,
    answer: (await client(`${path}/messages`, body)).body,
    session: (await client(path)).body,
  };
}

describe('a run', () => {
  test.each([
    [
      'a hook',
      'HOOK_FAILED',
      (engine) => engine.hooks.register('beforePlanning', boom, { failureBehavior: 'abort' }),
    ],
    ['a safety policy', 'SAFETY_VIOLATION', (engine) => engine.registerSafetyPolicy(boom)],
    ['an output policy', 'OUTPUT_BLOCKED', (engine) => engine.registerOutputPolicy(boom)],
  ])(
    'tells a user the code of what %s threw, and a service and the log all of it',
    async (_, code, arrange) => {
      const logger = recordingLogger();
      const { engine } = scriptedEngine(Array(4).fill('Hello'), { logger });
      arrange(engine);
      const as = await served(engine);
      const told = await allOf(await as(USER), 'a');
      expect(told.answer.output.error.code).toBe(code);
      expect(whole(told)).not.toContain(INTERNAL);
      expect(whole(logger.lines.filter(({ level }) => level === 'warn'))).toContain(INTERNAL);
      expect((await allOf(await as(SERVICE), 'b')).answer.output.error.message).toContain(INTERNAL);
    },
  );

  test('does not tell a user what a tool threw, unless it is about their request', async () => {
    const calls = { toolCalls: ['lookup', 'refund'].map((name) => ({ name, input: {} })) };
    const { engine } = scriptedEngine([calls, 'Sorry.', calls, 'Sorry.']);
    await addTool(engine, 'lookup', boom);
    await addTool(engine, 'refund', () =>
      Promise.reject(new GanglionError('INVALID_INPUT', 'No such order.')),
    );
    const as = await served(engine);
    const { events, session } = await allOf(await as(USER), 'a');
    for (const told of [events, session]) {
      expect(whole(told)).not.toContain(INTERNAL);
      expect(whole(told)).toContain('An action could not be completed.');
      expect(whole(told)).toContain('No such order.');
    }
    const trusted = await allOf(await as(SERVICE), 'b');
    for (const told of [trusted.events, trusted.session]) expect(whole(told)).toContain(INTERNAL);
  });

  test('does not tell a user what the approval handler threw', async () => {
    const { engine } = scriptedEngine([callTo('refund'), 'Sorry.']);
    await addTool(engine, 'refund', () => 1, { requiresApproval: true });
    engine.onApproval(boom);
    const told = whole(await allOf(await (await served(engine))(USER), 'a'));
    expect(told).toContain('was not approved');
    expect(told).not.toContain(INTERNAL);
  });

  test("does not tell its model where an agent's provider is", async () => {
    const { engine, model } = scriptedEngine([callTo('helper'), 'Sorry.']);
    await addTool(engine, 'helper', () =>
      Promise.reject(new GanglionError('PROVIDER_UNAVAILABLE', INTERNAL)),
    );
    await engine.run('Hi');
    expect(lastText(model.requests[1])).toMatch(/has failed \(PROVIDER_UNAVAILABLE\)/);
  });
});

describe("a provider's key", () => {
  const key = 'plain-words-as-key';

  test.each(
    ['openai', 'anthropic', 'gemini', 'ollama'].flatMap((family) =>
      [400, 401, 500].map((status) => [family, status]),
    ),
  )('is in no error or log when %s quotes it with a %i', async (family, status) => {
    const logger = recordingLogger();
    const { url } = await modelServer([failing(status, `Cannot serve ${key} today`)]);
    const engine = testEngine({
      ...on(family),
      logger,
      providers: { [family]: { apiKey: key, baseURL: url } },
      observability: { maskSensitiveData: false },
    });
    const events = [];
    engine.useEmitter({ emit: (event) => void events.push(event) });
    const { error } = await engine.run('Hi');
    expect(error.message).toContain('Cannot serve [redacted] today');
    expect(whole([logger.lines, events])).not.toContain(key);
  });

  test.each([
    ['an adapter holds it', 'only-in-an-adapter', (apiKey) => ({ apiKey })],
    [
      'a function gives it',
      'only-from-a-function',
      (it) => ({ headers: () => ({ authorization: `Bearer ${it}` }) }),
    ],
    ['it cannot be sent', 'with-a-line\nend-inside', (apiKey) => ({ apiKey })],
  ])('is in no error when %s', async (_, secret, settings) => {
    const { url } = await modelServer([failing(500, `Cannot serve ${secret}`)]);
    const engine = testEngine(on('openai'));
    engine.useProvider(new OpenAIProviderAdapter({ baseURL: url, ...settings(secret) }));
    expect((await engine.run('Hi')).error.message).toContain('[redacted]');
  });

  test('is not quoted in part by a refusal of it', async () => {
    const { url } = await modelServer([
      failing(401, 'Incorrect API key provided: abc12. Was it ab****wxyz?'),
    ]);
    const { error } = await testEngine({
      ...on('openai'),
      providers: { openai: { apiKey: key, baseURL: url } },
    }).run('Hi');
    expect(error.message).toContain('Incorrect API key provided: [redacted]. Was it [redacted]?');
  });
});

describe('a relayed call', () => {
  async function relayed(step, who, content = 'Hi') {
    const logger = recordingLogger();
    const upstream = await modelServer([step]);
    const engine = testEngine({
      logger,
      providers: { openai: { apiKey: 'upstream-key', baseURL: upstream.url } },
    });
    const client = await (await served(engine))(who);
    const response = await client.open('/chat/completions', {
      model: 'm',
      messages: [{ role: 'user', content }],
    });
    expect([...response.headers].join()).not.toContain(INTERNAL);
    return { status: response.status, error: (await response.json()).error, log: whole(logger.lines) };
  }

  test.each([
    [400, 'Your credit balance is too low', 'used up its allowance'],
    [400, 'This organization has been disabled', 'not available'],
    [403, 'Not allowed', 'credentials'],
    [404, 'No such model', 'Check its name'],
    [429, 'Rate limit reached', 'too many requests'],
    [500, 'Melted', 'could not be reached'],
  ])("keeps the status %i of '%s' for a user, and the words for the log", async (status, said, told) => {
    const step = failing(status, `${said} at ${INTERNAL}`);
    const { log, ...answer } = await relayed(step, USER);
    expect(answer).toMatchObject({ status, error: { message: expect.stringContaining(told) } });
    expect(whole(answer)).not.toContain(INTERNAL);
    expect(log).toContain(INTERNAL);
    expect((await relayed(step, SERVICE)).error.message).toContain(INTERNAL);
  });

  test("tells a user what is wrong with their request, without the operator's key and addresses", async () => {
    const own = 'https://example.com/cat.png';
    const step = failing(400, `Bad image ${own}, says http://llm.internal/v1 (10.0.0.4:80) to upstream-key`, {
      param: 'messages',
    });
    expect((await relayed(step, USER, own)).error).toEqual({
      message: `Bad image ${own}, says [address withheld] ([address withheld]) to [redacted]`,
      param: 'messages',
    });
  });

  test('does not tell a user where an upstream that hangs up is', async () => {
    const { status, error } = await relayed((_, response) => void response.destroy(), USER);
    expect([status, error.message]).toEqual([502, expect.not.stringContaining('127.0.0.1')]);
  });
});

test("a task tells a user the reason that its handler gave, and what it threw only if it is the user's own", async () => {
  const engine = testEngine();
  const as = await served(engine);
  const [user, service] = [await as(USER), await as(SERVICE)];
  const token = await engine.issueToken({ userId: 'ann' });
  await testNeuron(engine, { type: 'core/throws' }, boom);
  await testNeuron(engine, { type: 'core/fails' }, (_, { fail }) => fail('The file is encrypted.'));
  await testNeuron(engine, { type: 'user/ann/throws', scope: { onBehalfOf: 'ann' } }, boom, { token });
  const run = async (type) => (await user('/tasks', { type, wait: true, maxAttempts: 1 })).body;

  const outcome = await run('core/throws');
  const path = `/tasks/${outcome.taskId}`;
  expect(outcome.error.code).toBe('TASK_PARKED');
  for (const [client, isTold] of [
    [user, false],
    [service, true],
  ]) {
    const reads = [path, `${path}/result`, '/tasks'].map((each) => client(each));
    for (const told of await Promise.all([...reads, (await client.events(`${path}/events`)).until()]))
      expect(whole(told).includes(INTERNAL)).toBe(isTold);
  }
  expect(whole(outcome)).not.toContain(INTERNAL);
  expect((await run('core/fails')).error.message).toContain('The file is encrypted.');
  expect((await run('user/ann/throws')).error.message).toContain(INTERNAL);
});

test('a neuron is not told where the store is, on the bus or over IPC', async () => {
  const [logger, dataDir] = [recordingLogger(), scratchFolder()];
  const engine = testEngine({ logger, dataDir });
  const token = await engine.issueToken({ userId: 'ann' });
  // A file in the place of a table's folder makes the store fail.
  writeFileSync(join(dataDir, 'tables/neuron-owners'), '');
  const capability = { type: 'user/ann/x', scope: { onBehalfOf: 'ann' }, concurrency: 1 };
  const errors = [
    await engine
      .neuronBridge({ auth: () => token })
      .attach('n')
      .catch((error) => error),
  ];
  const neuron = new Neuron({ neuronId: 'n', transport: engine.neuronTransport({ auth: () => token }) });
  onTestFinished(() => neuron.stop({ drain: false }));
  neuron.handle(capability, () => null);
  neuron.on('connection:reconnecting', ({ reason }) => errors.push({ message: reason }));
  void neuron.start().catch(() => {});
  await expect.poll(() => errors.length).toBeGreaterThan(1);
  for (const { message } of errors) expect(message).toContain('could not be saved or loaded');
  expect(whole(errors)).not.toContain(dataDir);
  expect(whole(logger.lines)).toContain(dataDir);
});
