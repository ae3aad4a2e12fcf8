import { expect, test } from 'vitest';
import { addTool, callTo, collect, scriptedEngine, untilAbort } from '../support/engine.js';

const hang = (_, { signal }) => untilAbort(signal);

test('the loop stops after 25 steps', async () => {
  const { engine, model } = scriptedEngine(Array.from({ length: 25 }, (_, n) => callTo('look', { n })));
  await addTool(engine, 'look', () => 1);
  expect((await engine.run('Go')).error.code).toBe('STEP_LIMIT');
  model.assertDone();
});

test('calls run in parallel up to the limit, and their results keep their order', async () => {
  const toolCalls = [0, 1, 2].map((n) => ({ name: 'look', input: { n } }));
  const { engine, model } = scriptedEngine([{ toolCalls }, 'Done.'], {
    runtime: { toolLoop: { parallelism: 2 } },
  });
  const finish = [];
  await addTool(engine, 'look', ({ n }) => new Promise((resolve) => finish.push(() => resolve(n))));
  const output = engine.run('Go');
  await expect.poll(() => finish).toHaveLength(2);
  finish[1]();
  await expect.poll(() => finish).toHaveLength(3);
  finish[2]();
  finish[0]();
  await output;
  expect(model.requests[1].messages.slice(-3).map(({ content }) => content[0].text)).toEqual(['0', '1', '2']);
});

test('a repeated call gets a warning and then a stop, whatever the order of its keys', async () => {
  const { engine, model } = scriptedEngine(
    Array.from({ length: 6 }, (_, n) => callTo('look', n % 2 ? { a: 1, b: 2 } : { b: 2, a: 1 })),
  );
  await addTool(engine, 'look', () => 1);
  expect((await engine.run('Go')).error.code).toBe('REPEATED_CALLS');
  expect(model.requests.map(({ messages }) => JSON.stringify(messages.at(-1)).includes('Warning'))).toEqual([
    false,
    false,
    false,
    true,
    true,
    true,
  ]);
});

test.each([
  [undefined, 'Go', 'big'],
  [true, 'Go', 'small'],
  [true, 'Go '.repeat(50), 'big'],
  [{ maxPromptChars: 200, capability: undefined }, 'Go '.repeat(50), 'small'],
])('shortTaskRoute %j, case %#', async (shortTaskRoute, text, expected) => {
  const capabilityMapping = {
    'high-reasoning': { provider: 'mock', model: 'big' },
    'fast-cheap': { provider: 'mock', model: 'small' },
  };
  const { engine, model } = scriptedEngine(['Done.'], {
    models: { capabilityMapping },
    runtime: { toolLoop: { shortTaskRoute } },
  });
  await addTool(engine, 'look', () => 1);
  await engine.run(text);
  expect(model.requests[0].model).toBe(expected);
});

test('systemPromptSuffix comes only with tools', async () => {
  const { engine, model } = scriptedEngine(['One.', 'Two.'], {
    toolUse: { systemPromptSuffix: 'Look first.' },
  });
  await engine.run('Go');
  await addTool(engine, 'look', () => 1);
  await engine.run('Go');
  expect(model.requests.map(({ system }) => system.includes('Look first.'))).toEqual([false, true]);
});

test('without streamingOutput the answer is one delta', async () => {
  const { engine } = scriptedEngine(['One two three.'], { runtime: { streamingOutput: false } });
  const chunks = await collect(engine.runStream('Go'));
  expect(chunks.filter(({ type }) => type === 'delta')).toEqual([
    { type: 'delta', content: 'One two three.' },
  ]);
});

const stall = (_, { onText, signal }) => {
  onText('Well');
  return untilAbort(signal);
};

test.each([
  [{ llmWaitFirstTokenMs: 20 }, hang, 'PROVIDER_TIMEOUT'],
  [{ llmStreamingMs: 20 }, stall, 'PROVIDER_TIMEOUT'],
  [{ phaseTimeouts: { execution: { llmWaitFirstTokenMs: 20 } } }, hang, 'PROVIDER_TIMEOUT'],
  [{ phaseTimeouts: { execution: { llmStreamingMs: 20 } } }, stall, 'PROVIDER_TIMEOUT'],
  [{ maxToolLoopActiveMs: 20 }, callTo('look'), 'STEP_TIMEOUT'],
])('%j ends a run that hangs', async (runtime, step, code) => {
  const { engine } = scriptedEngine([step], { runtime, models: { maxRetries: 0 } });
  await addTool(engine, 'look', hang);
  expect((await engine.run('Go')).error.code).toBe(code);
});

test('an artifact reaches the stream and the output, unless it comes after the end', async () => {
  const artifact = { name: 'chart', type: 'text/csv', content: 'a,b' };
  const { engine } = scriptedEngine([callTo('draw'), 'Done.']);
  const adders = [];
  await addTool(engine, 'draw', (_, { addArtifact }) => {
    adders.push(addArtifact);
    addArtifact(artifact);
  });
  const chunks = await collect(engine.runStream('Go'));
  adders[0](artifact);
  expect(chunks).toContainEqual({ type: 'artifact', artifact });
  expect(chunks.at(-1).output.artifacts).toEqual([artifact]);
});

test('an answer without tools can still read a skill', async () => {
  const { engine, model } = scriptedEngine([callTo('read-skill', { name: 'knots' }), 'Done.']);
  await engine.registry.register({
    kind: 'skill',
    name: 'knots',
    description: 'Tying knots',
    instructions: 'Left over right.',
  });
  await engine.run('Go');
  expect(model.requests[0].tools.map(({ name }) => name)).toEqual(['read-result', 'read-skill']);
  expect(JSON.stringify(model.requests[1].messages.at(-1))).toContain('Left over right.');
});
