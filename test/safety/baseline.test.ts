import { Engine } from 'ganglion';
import { expect, test } from 'vitest';
import { HOOK_POINTS } from '../../src/protocol/hooks.js';
import { addTool, callTo, scriptedEngine } from '../support/engine.js';

/** An engine whose hooks and policies let everything through. */
function permissive(script, config) {
  const made = scriptedEngine(script, config);
  for (const point of HOOK_POINTS) made.engine.hooks.register(point, () => ({ type: 'approve' }));
  made.engine.registerSafetyPolicy(() => ({ passed: true }));
  return made;
}

test.each([
  ['safety', 'maxInputSizeBytes'],
  ['safety', 'maxRecursionDepth'],
  ['budget', 'maxTokens'],
  ['budget', 'maxToolCalls'],
  ['budget', 'maxWallTimeMs'],
])('no value turns off %s.%s', (section, key) => {
  for (const off of [false, null, -1, Number.POSITIVE_INFINITY])
    expect(() => new Engine({ [section]: { [key]: off } })).toThrow(`${section}.${key}`);
});

test('the size limit holds with no settings', async () => {
  expect((await permissive([], {}).engine.run('é'.repeat(10_000_001))).error.code).toBe('INPUT_TOO_LARGE');
});

test('neither a request nor a hook raises the budget', async () => {
  const { engine } = permissive([callTo('ping', { n: 1 }), callTo('ping', { n: 2 })], {
    budget: { maxToolCalls: 1 },
  });
  const calls = await addTool(engine, 'ping', () => 'pong');
  const { error } = await engine.run('Hi', { budget: { maxToolCalls: 99 } });
  expect([error.code, calls.length]).toEqual(['BUDGET_EXHAUSTED', 1]);
});

test("an agent's maxDepth does not raise the recursion limit", async () => {
  const descend = callTo('deep', { task: 'Go on' });
  const { engine, model } = permissive([descend, descend, 'c', 'b', 'a'], {
    safety: { maxRecursionDepth: 2 },
  });
  await engine.registry.register({
    kind: 'agent',
    name: 'deep',
    description: 'Goes on',
    instructions: 'Go on',
    maxDepth: 9,
  });
  expect((await engine.run('Hi')).content).toBe('a');
  const offered = model.requests.slice(0, 3).map(({ tools }) => tools.some(({ name }) => name === 'deep'));
  expect(offered).toEqual([true, true, false]);
});
