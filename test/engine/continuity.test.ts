import { expect, test } from 'vitest';
import { addTool, callTo, lastText, scriptedEngine, untilAbort } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

test('text that no output policy saw stays out of the next turn', async () => {
  const { engine, model } = scriptedEngine([
    { text: 'unchecked aside', ...callTo('look') },
    'checked',
    'next',
  ]);
  await addTool(engine, 'look', () => 'seen');
  engine.registerOutputPolicy(() => ({ passed: true, violations: [] }));
  await engine.run('One', { sessionId: 's' });
  await engine.run('Two', { sessionId: 's' });
  const history = JSON.stringify(model.requests[2].messages);
  expect([history.includes('aside'), history.includes('seen'), history.includes('checked')]).toEqual([
    false,
    true,
    true,
  ]);
});

test('a resumed run keeps the artifacts of calls that had finished', async () => {
  const [dataDir, ids] = [scratchFolder(), { sessionId: 's', requestId: 'r' }];
  const artifact = { name: 'chart', type: 'text/csv', content: '1,2' };
  const before = scriptedEngine([callTo('draw'), (_, { signal }) => untilAbort(signal)], { dataDir });
  await addTool(before.engine, 'draw', (_, context) => context.addArtifact(artifact));
  void before.engine.run('Draw', ids);
  await expect.poll(() => before.model.requests).toHaveLength(2);
  await before.engine.dispose();
  expect((await scriptedEngine(['Drawn'], { dataDir }).engine.run('Draw', ids)).artifacts).toEqual([
    artifact,
  ]);
});

test('an agent cannot call its disallowedTools', async () => {
  const { engine } = scriptedEngine([
    callTo('helper', { task: 'Go' }),
    callTo('run-shell'),
    lastText,
    lastText,
  ]);
  const calls = await addTool(engine, 'run-shell', () => 'ran');
  await engine.registry.register({
    kind: 'agent',
    name: 'helper',
    description: 'Helps',
    instructions: 'Help',
    disallowedTools: ['Bash(rm:*)'],
  });
  expect([(await engine.run('Go')).content, calls]).toEqual([expect.stringContaining('may not use it'), []]);
});

test('history is compressed before it costs a third of the token budget', async () => {
  const answer = { text: ['ok'], usage: { input: 1, output: 1 } };
  const { engine, events } = scriptedEngine(Array(20).fill(answer), { budget: { maxTokens: 80_000 } });
  for (let turn = 0; turn < 8; turn++) await engine.run('word '.repeat(5_000), { sessionId: 's' });
  expect(events.filter(({ type }) => type === 'compression')).toHaveLength(1);
});
