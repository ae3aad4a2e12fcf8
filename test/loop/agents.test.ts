import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import {
  addTool,
  callTo,
  collect,
  lastText,
  scriptedEngine,
  shownText,
  untilAbort,
} from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

const addAgent = (engine, name, more = {}) =>
  engine.registry.register({
    kind: 'agent',
    name,
    description: name,
    instructions: `You are ${name}.`,
    ...more,
  });
const ask = (name) => callTo(name, { task: 'Find out' });
const offered = (request) => request.tools.map(({ name }) => name);
const costing = (reply) => ({ ...reply, usage: { input: 9, output: 1 } });

test('an agent has only its own tools and task, and reports in the parent stream', async () => {
  const { engine, model, events } = scriptedEngine([
    ask('scout'),
    callTo('burn'),
    callTo('look'),
    'Found it.',
    'Done.',
  ]);
  await addTool(engine, 'look', () => 1, { requiresApproval: true });
  const burns = await addTool(engine, 'burn', () => 1);
  await addAgent(engine, 'scout', { availableTools: ['look'] });
  engine.onApproval(() => true);
  const chunks = await collect(engine.runStream('A secret'));
  expect(offered(model.requests[1])).toEqual(['look', 'read-result']);
  expect(JSON.stringify(model.requests[1])).not.toContain('A secret');
  expect(burns).toEqual([]);
  expect(lastText(model.requests[4])).toBe('Found it.');
  expect(shownText(chunks)).toBe('Done.');
  expect(chunks.find(({ type }) => type === 'approval-request').request).toMatchObject({
    tool: 'look',
    agent: 'scout',
  });
  expect(events.filter(({ type, agent }) => type === 'tool_call_end' && agent === 'scout')).toHaveLength(2);
});

test.each([
  [1, 10, false],
  [2, 10, true],
  [2, 1, false],
])(
  'with maxDepth %i and maxRecursionDepth %i, calling another agent is %s',
  async (maxDepth, maxRecursionDepth, may) => {
    const { engine, model } = scriptedEngine([ask('lead'), 'Found it.', 'Done.'], {
      safety: { maxRecursionDepth },
    });
    await addAgent(engine, 'lead', { maxDepth });
    await addAgent(engine, 'scout');
    await engine.run('Go');
    expect(offered(model.requests[1]).includes('scout')).toBe(may);
  },
);

test("an agent spends the parent's budget", async () => {
  const { engine, model } = scriptedEngine([ask('scout'), callTo('look'), callTo('look')].map(costing));
  const looks = await addTool(engine, 'look', () => 1);
  await addAgent(engine, 'scout');
  const output = await engine.run('Go', { budget: { maxToolCalls: 2 } });
  expect(output).toMatchObject({
    error: { code: 'BUDGET_EXHAUSTED' },
    metadata: { tokenUsage: { total: 30 } },
  });
  expect(looks).toHaveLength(1);
  model.assertDone();
});

test('a resumed run still counts what a finished agent spent', async () => {
  const dataDir = scratchFolder();
  const ids = { sessionId: 's', requestId: 'r' };
  const first = scriptedEngine(
    [costing(ask('scout')), costing({ text: 'Found it.' }), (_, { signal }) => untilAbort(signal)],
    { dataDir },
  );
  await addAgent(first.engine, 'scout');
  const stopped = first.engine.run('Go', ids);
  await expect.poll(() => first.model.requests).toHaveLength(3);
  await first.engine.dispose();
  await stopped;
  const { engine } = scriptedEngine([costing({ text: 'Done.' })], { dataDir });
  await addAgent(engine, 'scout');
  expect(await engine.run('Go', ids)).toMatchObject({
    content: 'Done.',
    metadata: { tokenUsage: { total: 30 } },
  });
});

test('an agent that runs out of time is an error result for its parent', async () => {
  const reply = (request, { signal }) =>
    request.system.includes('You are scout') ? untilAbort(signal) : lastText(request);
  const { engine } = scriptedEngine([ask('scout'), reply, reply]);
  await addAgent(engine, 'scout', { timeout: 30 });
  expect((await engine.run('Go')).content).toContain('did not finish within 30 ms');
});

test('an hour of waiting for a person counts toward no limit', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'], shouldAdvanceTime: true });
  onTestFinished(() => void vi.useRealTimers());
  const { engine, model } = scriptedEngine([ask('scout'), callTo('look'), 'Found it.', 'Done.'], {
    runtime: { maxToolLoopActiveMs: 60_000 },
  });
  await addTool(engine, 'look', () => 1, { requiresApproval: true });
  await addAgent(engine, 'scout', { timeout: 60_000 });
  engine.onApproval(() => {
    vi.advanceTimersByTime(3_600_000);
    return true;
  });
  expect((await engine.run('Go')).content).toBe('Done.');
  expect(lastText(model.requests[3])).toBe('Found it.');
});

const parallelSteps = {
  name: 'both',
  match: 'Go',
  steps: [
    { id: 'a', kind: 'agent', agent: 'scout', task: 'One', description: 'One' },
    { id: 'b', kind: 'agent', agent: 'scout', task: 'Two', description: 'Two' },
    { id: 'say', kind: 'answer', description: 'Answer', dependsOn: ['a', 'b'] },
  ],
};

test.each([
  ['agents', [{ toolCalls: [...ask('scout').toolCalls, ...ask('scout').toolCalls] }], []],
  ['steps', [], [parallelSteps]],
])('a handler is asked one thing at a time across parallel %s', async (_, opening, templates) => {
  const scout = ({ messages }) => (messages.length === 1 ? callTo('look') : 'Found it.');
  const { engine } = scriptedEngine([...opening, scout, scout, scout, scout, 'Done.'], {
    planning: { templates },
    validation: { mode: 'off' },
  });
  const looks = await addTool(engine, 'look', () => 1, { requiresApproval: true });
  await addAgent(engine, 'scout');
  const answers = [];
  engine.onApproval(() => new Promise((resolve) => answers.push(resolve)));
  let announced = 0;
  for await (const { type } of engine.runStream('Go')) {
    if (type !== 'approval-request' || ++announced < 2) continue;
    await nextTurn();
    expect(answers).toHaveLength(1);
    answers[0](true);
    await expect.poll(() => answers).toHaveLength(2);
    answers[1](true);
  }
  expect(looks).toHaveLength(2);
});

test("one run's open question does not hold up another run", async () => {
  const { engine } = scriptedEngine([callTo('look'), callTo('look'), 'Done.']);
  await addTool(engine, 'look', () => 1, { requiresApproval: true });
  const handler = vi.fn(({ sessionId }, { signal }) => sessionId === 'quick' || untilAbort(signal));
  engine.onApproval(handler);
  void engine.run('Go', { sessionId: 'slow' });
  await expect.poll(() => handler.mock.calls).toHaveLength(1);
  expect((await engine.run('Go', { sessionId: 'quick' })).content).toBe('Done.');
});
