import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { systemClock } from '../../src/util/clock.js';
import { callTo, lastText, scriptedEngine, testEngine, testNeuron, untilAbort } from '../support/engine.js';
import { useDeployments, useServers } from '../support/servers.js';

const ANN = { userId: 'ann', orgId: 'acme' };
const BOB = { userId: 'bob', orgId: 'acme' };
const type = 'core/job';

/** An engine that listens. `as` gives a caller with a token of its own, whose requests with a body are POSTs. */
async function served(config = {}) {
  const engine = testEngine(config);
  const { url } = await engine.listen({ port: 0 });
  const as = async (who) => {
    const token = await engine.issueToken({ uses: ['tasks'], ...who });
    return async (path, body?) => {
      const response = await fetch(`${url}/v1/tasks${path}`, {
        method: body ? 'POST' : 'GET',
        headers: { authorization: `Bearer ${token}`, 'content-type': 'application/json' },
        body: JSON.stringify(body),
      });
      return { status: response.status, headers: response.headers, body: await response.json() };
    };
  };
  return { engine, as };
}

/** Starts a neuron that echoes, and gives the list of inputs that it ran with. */
async function echo(engine, capability = {}) {
  const inputs = [];
  await testNeuron(engine, { type, ...capability }, (input) => {
    inputs.push(input);
    return input;
  });
  return inputs;
}

const REFUSALS = [
  { name: 'a side effect', capability: { sideEffect: 'write' }, scopes: ['read'], says: 'scope "write"' },
  { name: 'a tool', capability: { description: 'Does it' }, scopes: [], says: 'scope "write"' },
  { name: 'a read', capability: { sideEffect: 'readonly' }, scopes: [], says: 'scope "read"' },
  { name: 'tools.allow', config: { tools: { allow: ['other'] } }, says: 'allow-list' },
  { name: 'requiresApproval', capability: { requiresApproval: true }, says: 'through a session' },
  {
    name: 'requireApprovalGlobal',
    config: { runtime: { toolLoop: { requireApprovalGlobal: true } } },
    says: 'through a session',
  },
  { name: 'a denial', policy: () => ({ deny: 'not today' }), says: 'not today' },
  { name: 'a question', policy: () => 'ask', says: 'through a session' },
  { name: 'a policy that throws', policy: () => Promise.reject(new Error('x')), says: 'policy failed' },
  {
    name: 'a policy that outlasts the lease',
    config: { safety: { policyTimeoutMs: 900 } },
    capability: { leaseTtlMs: 600, idempotent: false },
    policy: (_, { signal }) => untilAbort(signal),
    says: 'policy failed',
  },
];

test.each(REFUSALS)('$name stops a task before and after its neuron has come', async (refusal) => {
  const { config, capability, scopes = ['*'], policy, says } = refusal;
  const { engine, as } = await served(config);
  if (policy) engine.registerToolPolicy(policy);
  const ann = await as({ ...ANN, scopes });
  expect((await ann('', { type, taskId: 'early' })).status).toBe(202);
  const inputs = await echo(engine, capability);
  const error = { message: expect.stringContaining(says) };
  expect((await ann('/early/result')).body).toMatchObject({ status: 'failed', error });
  expect(await ann('', { type })).toMatchObject({ status: 403, body: { error } });
  expect((await (await as({ service: true }))('', { type, input: 1, wait: true })).body.output).toBe(1);
  expect(await engine.tasks.run(type, 2, { onBehalfOf: 'ann' })).toBe(2);
  expect(inputs).toEqual([1, 2]);
});

test('a capability that declares nothing needs no scope, however many neurons serve it', async () => {
  const { engine, as } = await served();
  await Promise.all([echo(engine), echo(engine)]);
  const ann = await as(ANN);
  for (const input of [null, [1], 'x', { a: 1 }])
    expect((await ann('', { type, input, wait: true })).body.output).toEqual(input);
});

test('a policy sees the principal and the input that runs, once', async () => {
  const clock = { ...systemClock, now: () => 1e12 };
  const { engine, as } = await served({ clock });
  const seen = [];
  engine.registerToolPolicy(({ tool, input, principal }) => {
    seen.push({ tool, input, principal });
    return 'allow';
  });
  const inputSchema = z.toJSONSchema(z.object({ amount: z.number().default(5) }), { io: 'input' });
  const inputs = await echo(engine, { inputSchema });
  await echo(engine, { type: 'core/any' });
  const ann = await as(ANN);
  await ann('', { type, input: {}, wait: true });
  expect((await ann('', { type: 'core/any', input: [1], wait: true })).body.output).toEqual([1]);
  expect(seen).toEqual([
    { tool: type, input: { amount: 5 }, principal: ANN },
    { tool: 'core/any', input: { input: [1] }, principal: ANN },
  ]);
  const { body } = await ann('', { type, input: { amount: 'all' }, wait: true });
  expect(body).toMatchObject({ status: 'failed', error: { message: expect.stringContaining('schema') } });
  expect(inputs).toEqual([{ amount: 5 }]);
});

test('a task that is cancelled while a policy thinks never runs, and frees its slot', async () => {
  const { engine, as } = await served();
  let allow;
  engine.registerToolPolicy(() => new Promise((resolve) => (allow = resolve)));
  const ann = await as(ANN);
  await ann('', { type, input: 1, taskId: 't' });
  const inputs = await echo(engine);
  await expect.poll(() => allow).toBeDefined();
  await ann('/t/cancel', {});
  allow('allow');
  await engine.tasks.run(type, 2);
  expect(inputs).toEqual([2]);
});

describe.each(useDeployments())('$name', ({ settings }) => {
  test('the gate outlasts a restart, and a retry by trusted code', async () => {
    const shared = settings();
    const first = await served(shared);
    await (await first.as(ANN))('', { type, taskId: 't' });
    await first.engine.dispose();
    const engine = testEngine(shared);
    const inputs = await echo(engine, { sideEffect: 'irreversible' });
    await expect(engine.tasks.result('t')).rejects.toThrow('scope "write"');
    expect(await engine.tasks.retry('t')).toBe(true);
    await expect(engine.tasks.result('t')).rejects.toThrow('scope "write"');
    expect(inputs).toEqual([]);
  });

  test("a retry of trusted code's task is gated, and lives no longer than the settings say", async () => {
    const { engine, as } = await served({ ...settings(), gateway: { taskTimeoutMs: 60_000 } });
    const ann = await as(ANN);
    const capability = { type, sideEffect: 'write' };
    const neuron = await testNeuron(engine, capability, (_, { fail }) => fail('no'));
    const options = { taskId: 't', onBehalfOf: 'ann', orgId: 'acme', timeoutMs: 1e10, maxAttempts: 50 };
    await expect(engine.tasks.run(type, null, options)).rejects.toThrow('no');
    expect((await ann('/t/retry', {})).status).toBe(403);
    await neuron.stop();
    await expect.poll(() => engine.neurons()).toEqual([]);
    expect((await ann('/t/retry', {})).body).toEqual({ changed: true });
    await ann('', { ...options, type, taskId: 'own' });
    for (const id of ['t', 'own']) {
      const { body } = await ann(`/${id}`);
      expect(body).toMatchObject({ maxAttempts: 3, timeoutMs: 60_000 });
      expect(body.deadline).toBeLessThanOrEqual(Date.now() + 60_000);
    }
    const inputs = await echo(engine, capability);
    await expect(engine.tasks.result('t')).rejects.toThrow('scope "write"');
    expect(inputs).toEqual([]);
  });

  test('with no quotas, tokens keep to shares of the queue, and trusted code does not', async () => {
    const { engine, as } = await served({ ...settings(), gateway: { maxQueuedTasks: 12 } });
    const accepted = async (who) => {
      const caller = await as(who);
      const replies = await Promise.all(Array.from({ length: 8 }, () => caller('', { type })));
      for (const { status, body } of replies.filter(({ status }) => status !== 202))
        expect([status, body.error.code]).toEqual([429, 'OVERLOADED']);
      return replies.filter(({ status }) => status === 202).length;
    };
    expect([await accepted(ANN), await accepted(BOB), await accepted({ orgId: 'acme' })]).toEqual([3, 3, 0]);
    await engine.tasks.submit(type, null, { onBehalfOf: 'ann', orgId: 'acme' });
    expect(await accepted({ userId: 'ann' })).toBe(5);
  });

  test("a chosen id is its owner's, whoever else has it", async () => {
    const { engine, as } = await served(settings());
    await engine.tasks.submit(type, 'service', { taskId: 'taken' });
    const callers = await Promise.all([ANN, BOB, { ...ANN, orgId: 'other' }].map(as));
    for (const taskId of ['taken', 'free']) {
      const replies = await Promise.all(callers.map((caller, input) => caller('', { type, input, taskId })));
      expect(replies.map(({ body }) => body)).toEqual(Array(3).fill({ taskId, status: 'pending' }));
    }
    const [ann, bob] = callers;
    expect((await bob('')).body.tasks.map(({ id }) => id)).toEqual(['taken', 'free']);
    await bob('/taken/cancel', {});
    expect(JSON.stringify([await bob('/taken'), await bob('/taken/result')])).not.toContain('own-');
    await echo(engine);
    expect(await engine.tasks.result('taken')).toBe('service');
    expect((await ann('', { type, input: 'again', taskId: 'taken', wait: true })).body.output).toBe(0);
    for (const [input, caller] of callers.entries())
      expect((await caller('/free/result')).body).toEqual({
        taskId: 'free',
        status: 'completed',
        output: input,
      });
  });

  test("forget stops a user's running task", async () => {
    const engine = testEngine(settings());
    let signal;
    await testNeuron(engine, { type }, (_, context) => untilAbort((signal = context.signal)));
    const waited = engine.tasks
      .run(type, null, { onBehalfOf: 'ann', orgId: 'acme' })
      .catch(({ code }) => code);
    await expect.poll(() => signal).toBeDefined();
    await engine.forget(ANN);
    expect(await waited).toBe('TASK_NOT_FOUND');
    await expect.poll(() => signal.aborted).toBe(true);
    expect(await engine.tasks.list()).toEqual([]);
  });
});

test('trusted code joins no task that a token named, and with privateTaskIds finds its ids free', async () => {
  const submitBoth = async (privateTaskIds) => {
    const { engine, as } = await served({ gateway: { privateTaskIds } });
    await (await as({ userId: 'ann' }))('', { type, input: 1, taskId: 'charge-1' });
    await echo(engine);
    return engine.tasks.run(type, 100, { taskId: 'charge-1', onBehalfOf: 'ann' });
  };
  await expect(submitBoth(false)).rejects.toThrow('belongs to a different task');
  expect(await submitBoth(true)).toBe(100);
});

describe('the quota queuedTasks', () => {
  const servers = useServers();

  test('holds across nodes and for every submitter, and takes the place of a share', async () => {
    const quotas = { user: { queuedTasks: 5 }, org: { queuedTasks: 7 } };
    const config = { ...servers.cluster(), quotas, gateway: { maxQueuedTasks: 8 } };
    const nodes = [await served(config), await served(config)];
    const callers = await Promise.all(nodes.map(({ as }) => as(ANN)));
    const replies = await Promise.all(Array.from({ length: 20 }, (_, n) => callers[n % 2]('', { type })));
    const [refused, ...others] = replies.filter(({ status }) => status !== 202);
    expect(others).toHaveLength(14);
    expect([refused.status, refused.body.error.code, refused.headers.get('retry-after')]).toEqual([
      429,
      'QUOTA_EXCEEDED',
      '1',
    ]);
    const { tasks } = nodes[0].engine;
    const submitFor = (onBehalfOf, more = {}) =>
      tasks.submit(type, null, { onBehalfOf, orgId: 'acme', ...more });
    await expect(submitFor('ann')).rejects.toThrow('quotas.user.queuedTasks');
    const late = await submitFor('bob', { timeoutMs: 1 });
    await expect(tasks.result(late)).rejects.toThrow('deadline');
    await Promise.all([submitFor('bob'), submitFor('bob')]);
    await expect(submitFor('bob')).rejects.toThrow('quotas.org.queuedTasks');
    await expect(tasks.retry(late)).rejects.toMatchObject({ code: 'QUOTA_EXCEEDED' });
  });

  test("holds for a run's neuron tools, by the run's whole principal", async () => {
    const quotas = { user: ({ plan }) => ({ queuedTasks: plan === 'free' ? 0 : 1 }) };
    const { engine, model } = scriptedEngine([callTo(type), { text: 'done' }], { quotas });
    const inputs = await echo(engine, { description: 'Does it' });
    await engine.run('go', { principal: { userId: 'ann', plan: 'free' } });
    expect(lastText(model.requests.at(-1))).toContain('queuedTasks');
    expect(inputs).toEqual([]);
  });
});

test('types that tokens make up get no label in the metrics, and no label has a user id', async () => {
  const { engine, as } = await served();
  const ann = await as(ANN);
  await Promise.all(Array.from({ length: 101 }, (_, n) => ann('', { type: `junk/${n}` })));
  await engine.metrics();
  await testNeuron(engine, { type }, (_, { signal }) => untilAbort(signal));
  await ann('', { type });
  for (const own of ['user/ann', 'reports/ann/daily'])
    await engine.tasks.submit(own, null, { onBehalfOf: 'ann' });
  const labels = (await engine.metrics()).match(/(?<=^ganglion_tasks\{type=")[^"]+/gm);
  expect(labels).toEqual(['other', type, 'user/*', 'reports/*/daily']);
});
