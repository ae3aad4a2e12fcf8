import { defineTool } from 'ganglion';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { deferred } from '../../src/util/waiting.js';
import { packaged } from '../mcp/servers.js';
import { holdingClock } from '../paths/internals.js';
import { PASS, planningEngine, plans, SENDS, step } from '../plans/script.js';
import { addTool, callTo, lastText, recordingLogger, scriptedEngine, testNeuron } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { useDeployments } from '../support/servers.js';

const IDS = { sessionId: 's', requestId: 'r' };
const ASKS = { ...SENDS, requiresApproval: true };
const NO = { deny: 'Not today' };
const DENIED = expect.stringContaining('a policy denies it: Not today.');
const both = {
  toolCalls: [
    { name: 'wipe', input: {} },
    { name: 'pay', input: {} },
  ],
};
const agent = (name, more = {}) => ({ kind: 'agent', name, description: name, instructions: name, ...more });
const outcomes = ({ metadata }) =>
  metadata.toolCalls.map(({ name, errorCode }) => `${name} ${errorCode ?? 'ok'}`);

async function questionIn(engine, tool = 'pay') {
  const find = async () =>
    (await engine.sessions.questions('s')).find(({ chunk }) => chunk.request.tool === tool)?.chunk.request;
  await expect.poll(find).toBeDefined();
  return find();
}

test('a policy sees who calls what, with the arguments that the tool will get', async () => {
  const { engine } = scriptedEngine([callTo('refund', { amount: '500', to: ' ANN ', extra: 1 }), 'Done']);
  const input = z.object({
    amount: z.coerce.number(),
    to: z.string().trim().toLowerCase(),
    reference: z.string().default(() => crypto.randomUUID()),
  });
  const [seen, ran] = [[], []];
  await engine.registry.register(
    defineTool({ name: 'refund', description: '', input, ...SENDS, execute: (given) => ran.push(given) }),
  );
  engine.registerToolPolicy((call) => seen.push(call) && 'allow');
  const principal = { userId: 'ann', role: 'clerk' };
  await engine.run('Go', { ...IDS, principal, scopes: ['write'] });
  expect(ran).toEqual([{ amount: 500, to: 'ann', reference: expect.any(String) }]);
  expect(seen).toEqual([
    {
      ...IDS,
      tool: 'refund',
      input: ran[0],
      principal,
      scopes: ['write'],
      descriptor: expect.objectContaining(SENDS),
    },
  ]);
});

test('a denial reaches local, MCP and neuron tools and calls to agents, and nobody is asked', async () => {
  const names = ['pay', 'all__echo', 'core/ping', 'helper'];
  const { engine } = scriptedEngine(
    [{ toolCalls: names.map((name) => ({ name, input: { message: 'hi', task: 'Help' } })) }, lastText],
    {
      mcpServers: { all: packaged('server-everything') },
      runtime: { toolLoop: { requireApprovalGlobal: true } },
    },
  );
  const ran = await addTool(engine, 'pay', () => 'paid');
  await testNeuron(engine, { type: 'core/ping', description: 'Pings' }, () => ran.push('ping'));
  await engine.registry.register(agent('helper'));
  engine.onApproval(() => ran.push('asked') > 0);
  for (const answer of ['ask', NO, 'allow']) engine.registerToolPolicy(async () => answer);
  const output = await engine.run('Go');
  expect([output.content, ran]).toEqual([DENIED, []]);
  expect(outcomes(output).toSorted()).toEqual(names.map((name) => `${name} TOOL_DENIED`).toSorted());
});

test("it sees a plan's filled-in step and a nested agent's call, and no new plan gets round it", async () => {
  const plan = plans([
    step('a', 'look', { input: { to: 'bob' } }),
    { id: 'b', kind: 'agent', agent: 'outer', task: 'Go', description: 'Delegate', dependsOn: ['a'] },
    step('c', 'send', { input: { to: '{{a.to}}' }, dependsOn: ['b'] }),
  ]);
  const script = [plan, callTo('inner', { task: 'Go' }), callTo('send', { to: 'eve' }), lastText, lastText];
  const { engine, sent } = await planningEngine(script);
  for (const name of ['outer', 'inner']) await engine.registry.register(agent(name, { maxDepth: 2 }));
  const seen = [];
  engine.registerToolPolicy(({ tool, input, agent, agents, stepId }) =>
    tool === 'send' ? seen.push({ input, agent, agents, stepId }) && NO : 'allow',
  );
  const { status, steps } = await engine.run('plan it');
  expect([status, sent, steps[2].reason]).toEqual(['partial', [], expect.stringContaining('A rule')]);
  expect(seen).toEqual([
    { input: { to: 'eve' }, agent: 'inner', agents: ['outer', 'inner'], stepId: 'b' },
    { input: { to: 'bob' }, stepId: 'c' },
  ]);
});

test("the engine's own tools are not judged", async () => {
  const { engine, looked } = await planningEngine([
    callTo('make-plan'),
    plans([step('a', 'look')]),
    'Done',
    PASS,
  ]);
  engine.registerToolPolicy(({ tool }) => (tool === 'look' ? 'allow' : NO));
  expect([(await engine.run('Go')).status, looked.length]).toEqual(['success', 1]);
});

test.each([
  ["'allow' lifts no approval", 'allow', ASKS],
  ["'ask' forces one", 'ask', {}],
])('%s', async (_, answer, traits) => {
  const { engine, events } = scriptedEngine([callTo('pay'), 'No', callTo('pay'), 'Yes']);
  const paid = await addTool(engine, 'pay', () => 'paid', traits);
  engine.registerToolPolicy(() => answer);
  expect(outcomes(await engine.run('Go'))).toEqual(['pay TOOL_DENIED']);
  engine.onApproval(() => true);
  await engine.run('Go');
  const answers = events.filter(({ type }) => type === 'approval').map(({ payload }) => payload.approved);
  expect([paid.length, answers]).toEqual([1, [false, true]]);
});

test("it comes before a tool's own pre-approval and pre-check", async () => {
  const { engine } = scriptedEngine([callTo('pay', { n: 1 }), callTo('pay', { n: 2 }), 'Done']);
  const happened = [];
  await engine.registry.register({
    ...defineTool({ name: 'pay', description: '', input: z.looseObject({}), ...ASKS, execute: () => 'paid' }),
    isPreApproved: () => true,
    precheck: async ({ n }) => happened.push(`checked ${n}`),
  });
  engine.registerToolPolicy(({ input }) => (input.n === 1 ? NO : 'ask'));
  engine.onApproval(({ input }) => !happened.push(`asked ${input.n}`));
  await engine.run('Go');
  expect(happened).toEqual(['checked 2', 'asked 2']);
});

test.each([
  ['throws', () => JSON.parse('SECRET')],
  ['rejects', () => Promise.reject(new Error('SECRET'))],
  ['hangs', () => new Promise(() => {})],
  ...[undefined, true, 'yes', {}, { deny: false }].map((answer) => [
    `gives ${JSON.stringify(answer)}`,
    () => answer,
  ]),
])('one that %s denies, and only the log says why', async (_, policy) => {
  const [logger, clock] = [recordingLogger(), holdingClock(4_321)];
  const config = { logger, logLevel: 'error', clock, safety: { policyTimeoutMs: 4_321 } };
  const { engine } = scriptedEngine([callTo('pay'), lastText], config);
  const paid = await addTool(engine, 'pay', () => 'paid');
  engine.registerToolPolicy(() => {
    setImmediate(() => clock.fire(() => true));
    return policy();
  });
  const { content } = await engine.run('Go');
  expect([content, paid]).toEqual([expect.stringContaining('the policy failed'), []]);
  expect(content).not.toContain('SECRET');
  expect(logger.lines.map(({ message }) => message)).toContain('a tool policy failed');
});

test('cancelling the run aborts a policy, and removing one ends it', async () => {
  const { engine } = scriptedEngine([callTo('pay'), callTo('pay'), 'Done']);
  const paid = await addTool(engine, 'pay', () => 'paid');
  const asked = deferred();
  const remove = engine.registerToolPolicy((_, { signal }) => new Promise(() => asked.resolve(signal)));
  const running = engine.run('Go', IDS);
  const signal = await asked.promise;
  await engine.cancel('s');
  expect([(await running).error.code, signal.aborted, paid]).toEqual(['CANCELLED', true, []]);
  remove();
  expect(outcomes(await engine.run('Go'))).toEqual(['pay ok']);
  expect(() => engine.registerToolPolicy('allow')).toThrow('tool policy');
});

test('nothing that is handed the principal, the scopes or the input can change them', async () => {
  const { engine } = scriptedEngine([
    callTo('pay', { n: 1 }),
    callTo('pay', { n: 2 }),
    callTo('admin'),
    'Done',
  ]);
  const tamper = ({ principal, scopes, input, settings }) => {
    for (const target of [principal, settings?.principal]) {
      target?.roles.push('admin');
      Object.assign(target ?? {}, { userId: 'root' });
    }
    for (const list of [scopes, settings?.scopes]) list?.push('*');
    if (input) input.n = 0;
  };
  const ran = [];
  const execute = (input, context) => {
    ran.push(structuredClone([input, context.principal]));
    tamper(context);
  };
  await engine.registry.register({
    ...defineTool({ name: 'pay', description: '', input: z.looseObject({}), ...ASKS, execute }),
    preview: (input, context) => tamper({ ...context, input }),
  });
  await addTool(engine, 'admin', () => 'done', { scopes: ['admin'] });
  const trigger = { type: 'custom', handler: 'mine' };
  await engine.registry.register({ kind: 'rule', name: 'r', description: '', content: 'Rule', trigger });
  engine.registry.registerTrigger('mine', (context) => tamper(context) ?? true);
  engine.hooks.register('beforeExecution', (_, context) => tamper(context));
  engine.registerToolPolicy((call) => tamper(call) ?? 'allow');
  engine.onApproval((request) => tamper(request) ?? true);

  const ann = () => ({ userId: 'ann', roles: ['clerk'] });
  const context = { principal: ann(), scopes: ['write'] };
  expect(outcomes(await engine.run('Go', context))).toEqual(['pay ok', 'pay ok', 'admin TOOL_FORBIDDEN']);
  expect(ran).toEqual([1, 2].map((n) => [{ n }, ann()]));
  expect(context).toEqual({ principal: ann(), scopes: ['write'] });
});

test.each([
  ['denies', NO, ['pay TOOL_DENIED', 'wipe TOOL_DENIED']],
  ['asks', 'ask', ['pay ok', 'wipe TOOL_DENIED']],
])(
  'a policy that %s only after a wait holds for the approved call and its neighbour',
  async (_, later, expected) => {
    const { engine } = scriptedEngine([both, 'Done']);
    await addTool(engine, 'pay', () => 'paid', ASKS);
    await addTool(engine, 'wipe', () => 'wiped', SENDS);
    let answer = 'allow';
    engine.registerToolPolicy(() => answer);
    engine.onApproval(({ tool }) => {
      answer = later;
      return tool === 'pay';
    });
    expect(outcomes(await engine.run('Go')).toSorted()).toEqual(expected);
  },
);

describe.each(useDeployments())('across a deploy, $name', ({ settings }) => {
  async function deploy(config, script, policy) {
    const { engine } = scriptedEngine(script, { ...config, sessions: { autoResume: false } });
    await addTool(engine, 'pay', () => 'paid', ASKS);
    await addTool(engine, 'wipe', () => 'wiped', SENDS);
    if (policy) engine.registerToolPolicy(policy);
    return engine;
  }

  async function leftWaiting(policy, tool) {
    const config = settings();
    const engine = await deploy(config, [both], policy);
    await engine.sessions.send('Go', IDS);
    const question = await questionIn(engine, tool);
    await engine.dispose();
    return { config, question };
  }

  test('a denial stands when the policy has gone', async () => {
    const { config, question } = await leftWaiting(({ tool }) => (tool === 'wipe' ? NO : 'allow'));
    const engine = await deploy(config, ['Done']);
    await engine.approve(question);
    expect(outcomes(await engine.run('Go', IDS)).toSorted()).toEqual(['pay ok', 'wipe TOOL_DENIED']);
  });

  test.each([true, false])('a new policy stops a call that waited (approved: %s)', async (isApproved) => {
    const { config, question } = await leftWaiting();
    const engine = await deploy(config, ['Done'], ({ tool }) => (tool === 'pay' ? NO : 'allow'));
    if (isApproved) expect(await engine.approve(question)).toBe(true);
    expect(outcomes(await engine.run('Go', IDS)).toSorted()).toEqual(['pay TOOL_DENIED', 'wipe ok']);
  });
});

test('a call that had started is not said to have been denied', async () => {
  const dataDir = scratchFolder();
  const before = scriptedEngine([callTo('pay')], { dataDir }).engine;
  const started = await addTool(before, 'pay', () => new Promise(() => {}), SENDS);
  await before.sessions.send('Go', IDS);
  await expect.poll(() => started).toHaveLength(1);
  await before.dispose();

  const { engine } = scriptedEngine(['Done'], { dataDir });
  await addTool(engine, 'pay', () => 'paid', SENDS);
  engine.registerToolPolicy(() => NO);
  expect(outcomes(await engine.run('Go', IDS))).toEqual(['pay OUTCOME_UNKNOWN']);
});
