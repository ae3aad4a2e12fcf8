import { expect, test } from 'vitest';
import { callTo, lastText, scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

test('a to-do list belongs to its session, and survives a restart', async () => {
  const config = { dataDir: scratchFolder(), tools: { builtin: ['todo-read', 'todo-write'] } };
  const todos = [{ content: 'Read', status: 'completed' }, { content: 'Write' }];
  const before = scriptedEngine([callTo('todo-write', { todos }), 'Noted'], config).engine;
  await before.run('Plan', { sessionId: 's' });
  await before.dispose();

  const { engine } = scriptedEngine([callTo('todo-read'), lastText, callTo('todo-read'), lastText], config);
  expect((await engine.run('Show', { sessionId: 's' })).content).toBe('[x] Read\n[ ] Write');
  expect((await engine.run('Show', { sessionId: 'other' })).content).toBe('The list is empty.');
});
