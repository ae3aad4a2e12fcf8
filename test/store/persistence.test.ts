import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Engine } from 'ganglion';
import { expect, test } from 'vitest';
import { allText, chat, windowed } from '../context/rig.js';
import { ask, echoing, header, lastPrompt } from '../journal/rig.js';
import { addTool, callTo, lastText, scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { storeFor } from './stores.js';

const memory = { persistence: 'memory' };

test('sessions in memory are listed, forked and deleted as usual, and end with the engine', async () => {
  const config = { dataDir: scratchFolder(), memory };
  const { engine, model } = echoing(config);
  await ask(engine, 'one');
  const copy = await engine.sessions.fork('s');
  await engine.sessions.delete('s');
  await ask(engine, 'two', copy);
  expect(lastPrompt(model)).toEqual(['one', 'Re one', 'two']);
  expect(await engine.sessions.list()).toMatchObject([{ sessionId: copy }]);
  await engine.dispose();
  expect(await echoing(config).engine.sessions.list()).toEqual([]);
});

test('in memory, neither to-dos, large results, summaries nor memories reach the disk', async () => {
  const calls = [callTo('todo-write', { todos: [{ content: 'x', status: 'pending' }] }), callTo('dump')];
  const { engine, dataDir, answers, compressions } = windowed(() => calls.shift() ?? 'ok', {
    memory: { ...memory, headKeep: 0, tailKeep: 2 },
    tools: { builtin: ['todo-write'] },
    sessions: { idleMs: 1 },
  });
  await addTool(engine, 'dump', () => 'line '.repeat(50_000));
  const { metadata } = await engine.run('My locker combination is 4417.', { sessionId: 's' });
  expect(metadata.toolCalls).toMatchObject([{ success: true }, { success: true }]);
  await chat(engine, 9);
  await engine.run('What is my locker combination?', { sessionId: 's' });
  expect(compressions()).not.toEqual([]);
  expect(allText(answers().at(-1))).toContain('4417');
  await engine.dispose();
  expect(readdirSync(dataDir, { recursive: true })).toEqual([]);
});

test('a journal in memory has one owner, and loads from its last checkpoint', async () => {
  const { journals } = await storeFor({ dataDir: scratchFolder(), memory });
  const checkpoint = { type: 'checkpoint', at: 2, header: header('s'), history: [], ended: '' };
  const { journal } = await journals.open('s');
  await expect(journals.open('s')).rejects.toMatchObject({ code: 'SESSION_LOCKED' });
  for (const record of [header('s'), checkpoint]) journal.append(record);
  await journal.close();
  expect((await journals.open('s')).records).toEqual([checkpoint]);
  journal.append(checkpoint);
  await expect(journal.flush()).rejects.toThrow('closed');
  await journal.destroy();
  expect(await journals.read('s')).toEqual([header('s'), checkpoint]);
});

test('persistDir holds the journals, out of reach of the file and git tools', async () => {
  const root = scratchFolder();
  execFileSync('git', ['init', '-q'], { cwd: root });
  const config = {
    memory: { persistDir: join(root, 'talks') },
    safety: { workspaceRoot: root },
    tools: { builtin: ['read-file', 'git-status'] },
  };
  const first = echoing(config).engine;
  await ask(first, 'one');
  await first.dispose();
  expect(existsSync(join(root, 'talks/sessions/s.jsonl'))).toBe(true);

  const script = [callTo('read-file', { path: 'talks/sessions/s.jsonl' }), callTo('git-status'), 'ok'];
  const { engine, model } = scriptedEngine(script, config);
  const { metadata } = await ask(engine, 'two');
  expect(model.requests[0].messages).toHaveLength(3);
  expect(metadata.toolCalls).toMatchObject([{ errorCode: 'TOOL_FORBIDDEN' }, { success: true }]);
  expect(lastText(model.requests[2])).not.toContain('talks');
});

test.each([memory, { persistDir: 'talks' }])('%j is refused beside Redis', (settings) => {
  expect(() => new Engine({ memory: settings, store: { url: 'redis://redis.invalid' } })).toThrow(
    `memory.${Object.keys(settings)[0]} is for the local store`,
  );
});
