import { expect, test } from 'vitest';
import { HOOK_POINTS } from '../../src/protocol/hooks.js';
import { addTool, collect, lastText, scriptedEngine, shownText } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

const never = () => new Promise(() => {});
const modify = (patch) => () => ({ type: 'modify', patch });
const warnings = (events) =>
  events.filter(({ type }) => type === 'warning').map(({ payload }) => payload.message);
const pingPlan = (tool = 'ping') => ({
  steps: [
    { id: 'a', kind: 'tool', tool, description: 'Ping' },
    { id: 'b', kind: 'answer', description: 'Answer', dependsOn: ['a'] },
  ],
});

test('listeners hear all fourteen points in order, and can neither change nor hold the run', async () => {
  const { engine, model } = scriptedEngine(['Hello'], { hooks: { failureBehavior: 'abort' } });
  const heard = [];
  for (const point of HOOK_POINTS) {
    engine.hooks.subscribe(point, ({ data }) => {
      if (data.input) data.input.content = 'changed';
      throw new Error('broken');
    });
    engine.hooks.subscribe(point, never);
    engine.hooks.subscribe(point, (event) => heard.push(event));
  }
  const output = await engine.run('Hi', { sessionId: 's', requestId: 'r', traceId: 't' });
  expect(heard.map(({ point }) => point)).toEqual(HOOK_POINTS);
  expect(heard[0]).toEqual({
    point: 'beforeSafetyCheck',
    timestamp: expect.any(Number),
    traceId: 't',
    sessionId: 's',
    requestId: 'r',
    data: { input: { content: 'Hi' } },
  });
  expect(heard[13].data.output).toEqual(output);
  expect([output.content, lastText(model.requests[0])]).toEqual(['Hello', 'Hi']);
});

test.each(HOOK_POINTS)('deny at %s ends the run in one output, which a repeat gets too', async (point) => {
  const { engine } = scriptedEngine(['Hello']);
  const remove = engine.hooks.register(point, () => ({ type: 'deny', reason: 'closed today' }));
  const ids = { sessionId: 's', requestId: 'r' };
  const chunks = await collect(engine.runStream('Hi', ids));
  expect(chunks.filter(({ type }) => type === 'done')).toMatchObject([
    {
      output: {
        status: 'failed',
        error: { code: 'HOOK_DENIED', details: { reason: 'closed today', point } },
      },
    },
  ]);
  expect(shownText(chunks)).toBe('');
  remove();
  // A request that was refused in the safety phase was never stored.
  expect((await engine.run('Hi', ids)).status).toBe(point.includes('Safety') ? 'success' : 'failed');
});

test.each(HOOK_POINTS)('a cancellation does not wait for a hook at %s', async (point) => {
  const { engine } = scriptedEngine(['Hello'], { hooks: { writeHookTimeout: 600_000 } });
  let seen: AbortSignal;
  engine.hooks.register(point, (_, { signal }) => {
    seen = signal;
    void engine.cancel('s');
    return never();
  });
  expect((await engine.run('Hi', { sessionId: 's' })).error.code).toBe('CANCELLED');
  expect(seen.aborted).toBe(true);
});

test('handlers run by priority, and the first action wins', async () => {
  const { engine, model } = scriptedEngine(['Hello']);
  const order = [];
  const add = (priority, action?) =>
    engine.hooks.register('beforePlanning', () => order.push(priority) && action, { priority });
  add(200, { type: 'abort' });
  add(undefined, { type: 'enrich', data: { tier: 'gold' } });
  add(1);
  expect((await engine.run('Hi')).status).toBe('success');
  expect(order).toEqual([1, undefined]);
  expect(model.requests[0].system).toContain('"tier":"gold"');
});

test.each([
  ['throws', () => Promise.reject(new Error('broken')), 'broken'],
  ['hangs', never, 'within 5 ms'],
  ['gives no action', () => ({ type: 'skip' }), 'Invalid action'],
  ['misspells a key', modify({ output: { contnet: 'x' } }), 'did you mean "content"'],
  ['changes an id', modify({ output: { sessionId: 'x' } }), 'sessionId cannot be changed'],
  [
    'gives what is not JSON',
    modify({ output: { artifacts: [{ name: 'a', type: 'b', content: 1n }] } }),
    'BigInt',
  ],
])('a handler that %s is skipped, or fails the run', async (_, handler, words) => {
  const lenient = scriptedEngine(['Hello']);
  lenient.engine.hooks.register('beforeOutput', handler, { timeout: 5 });
  expect((await lenient.engine.run('Hi')).content).toBe('Hello');
  expect(warnings(lenient.events)).toEqual([expect.stringContaining(words)]);

  const { engine } = scriptedEngine(['Hello'], { hooks: { failureBehavior: 'abort', writeHookTimeout: 5 } });
  engine.hooks.register('beforeOutput', handler);
  expect((await engine.run('Hi')).error).toMatchObject({
    code: 'HOOK_FAILED',
    message: expect.stringContaining(words),
  });
});

test.each([
  ['beforeSafetyCheck', 'New'],
  ['afterSafetyCheck', 'New'],
  ['beforeIntentAnalysis', 'Old'],
  ['beforePreCheck', 'Old'],
  ['afterPreCheck', 'Old'],
])('an input changed at %s is checked again and reaches the model', async (point, remembered) => {
  const { engine, model } = scriptedEngine(['One', 'Two'], { safety: { maxInputSizeBytes: 10 } });
  const changes = { Old: 'New', Grow: 'x'.repeat(11) };
  engine.hooks.register(point, ({ data }) => ({
    type: 'replace',
    data: { input: { content: changes[data.input.content] ?? 'Next' } },
  }));
  await engine.run('Old', { sessionId: 's' });
  await engine.run('More', { sessionId: 's' });
  expect(lastText(model.requests[0])).toBe('New');
  expect(model.requests[1].messages[0].content[0].text).toBe(remembered);
  expect((await engine.run('Grow')).error.code).toBe('INPUT_TOO_LARGE');
});

test.each(['afterIntentAnalysis', 'beforePlanning'])(
  'an intent changed at %s decides the route',
  async (point) => {
    const { engine, model } = scriptedEngine(['Hello']);
    await addTool(engine, 'ping', () => 'pong');
    engine.hooks.register(point, modify({ intent: { complexity: 'simple' } }));
    await engine.run('Hi');
    expect(model.requests[0].tools).toEqual([]);
  },
);

test.each(['afterPlanning', 'beforeExecution'])('a plan changed at %s is checked and run', async (point) => {
  const { engine } = scriptedEngine(['Done'], { validation: { mode: 'off', maxRetries: 0 } });
  const calls = await addTool(engine, 'ping', () => 'pong');
  const remove = engine.hooks.register(point, modify({ plan: pingPlan() }));
  expect([(await engine.run('Hi')).content, calls.length]).toEqual(['Done', 1]);
  remove();
  engine.hooks.register(point, modify({ plan: pingPlan('missing') }));
  expect((await engine.run('Hi')).error.code).toBe('INVALID_PLAN');
});

test('approve at afterPlanning stands in for the review', async () => {
  const { engine } = scriptedEngine(['Hello'], { runtime: { planMode: true } });
  expect((await engine.run('Hi')).status).toBe('partial');
  engine.hooks.register('afterPlanning', () => ({ type: 'approve' }));
  expect((await engine.run('Hi')).content).toBe('Hello');
});

test.each([
  ['afterExecution', { results: { answer: { text: 'there' } } }],
  ['beforeValidation', { results: { answer: { text: 'there' } } }],
  ['beforeOutput', { output: { content: 'there' } }],
  ['afterOutput', { output: { content: 'there' } }],
])('an answer changed at %s is what is shown and remembered', async (point, patch) => {
  const { engine, model } = scriptedEngine(['Hello there', 'Two']);
  engine.hooks.register(point, modify(patch));
  expect(shownText(await collect(engine.runStream('Hi', { sessionId: 's' })))).toBe('there');
  await engine.run('More', { sessionId: 's' });
  expect(model.requests[1].messages[1].content[0].text).toBe('there');
});

test('a verdict changed at afterValidation causes retries, within their limit', async () => {
  const { engine, model } = scriptedEngine(['One', 'Two'], { validation: { maxRetries: 1 } });
  engine.hooks.register(
    'afterValidation',
    modify({ validation: { verdict: 'execution_issue', reason: 'too curt' } }),
  );
  expect((await engine.run('Hi')).status).toBe('partial');
  expect(lastText(model.requests[1])).toContain('too curt');
  model.assertDone();
});

test('a misspelt point is refused by name', () => {
  expect(() => scriptedEngine([]).engine.hooks.register('beforePlaning', () => {})).toThrow(
    'did you mean "beforePlanning"',
  );
});

test('a run that dispose() interrupts in a hook resumes, with its input changed only once', async () => {
  const dataDir = scratchFolder();
  const ids = { sessionId: 's', requestId: 'r' };
  const exclaim = ({ data }) => ({ type: 'modify', patch: { input: { content: `${data.input.content}!` } } });
  const first = scriptedEngine(['Hello'], { dataDir }).engine;
  first.hooks.register('beforeSafetyCheck', exclaim);
  const resumed = [];
  first.hooks.subscribe('beforeExecution', (event) => resumed.push(event.resumed));
  first.hooks.register('afterOutput', () => first.dispose());
  expect((await first.run('Hi', ids)).error.code).toBe('ENGINE_STOPPED');
  await first.dispose();

  const { engine } = scriptedEngine([], { dataDir });
  const inputs = [];
  engine.hooks.register('beforeSafetyCheck', exclaim);
  engine.hooks.subscribe('beforeIntentAnalysis', ({ data }) => inputs.push(data.input.content));
  engine.hooks.subscribe('beforeExecution', (event) => resumed.push(event.resumed));
  expect([(await engine.run('Other', ids)).content, inputs]).toEqual(['Hello', ['Hi!']]);
  expect(resumed).toEqual([undefined, true]);
});
