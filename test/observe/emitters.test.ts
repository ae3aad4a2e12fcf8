import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { GanglionError, PHASES } from 'ganglion';
import { MockProviderAdapter } from 'ganglion/testing';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Events } from '../../src/observe/events.js';
import { ConsoleEmitter, JsonlEmitter } from '../../src/observe/index.js';
import { addTool, callTo, recordingLogger, scriptedEngine, testEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

const read = (path) =>
  readFileSync(path, 'utf8')
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
const event = (n) => ({ type: 'plan', timestamp: 0, requestId: 'r', phase: 'planning', payload: { n } });

test('a troubled run shows every kind of trouble, and the file has it all in order', async () => {
  const down = { error: new GanglionError('PROVIDER_UNAVAILABLE', 'It is down.') };
  const spend = (input) => ({ ...callTo('look', { input }), usage: { input, output: 5 } });
  const { engine, events } = scriptedEngine([down, down], {
    providers: { spare: new MockProviderAdapter([spend(80), spend(20)], 'spare') },
    models: { maxRetries: 1, retryDelayMs: 0, providerFallbackOrder: ['spare'] },
    budget: { maxTokens: 100 },
  });
  const path = join(scratchFolder(), 'new/events.jsonl');
  engine.useEmitter(new JsonlEmitter(path));
  await addTool(engine, 'look', () => 'ok');
  await engine.run('Hi');
  await engine.dispose();

  expect(events.map(({ type }) => type)).toEqual(
    expect.arrayContaining([
      'phase_enter',
      'phase_exit',
      'llm_call_start',
      'llm_call_end',
      'tool_call_start',
      'tool_call_end',
      'retry',
      'provider_fallback',
      'budget_warning',
      'budget_exhausted',
      'error',
    ]),
  );
  const usage = { input: 100, output: 10, total: 110 };
  expect(events.at(-1)).toMatchObject({ type: 'run_end', payload: { status: 'failed', usage } });
  expect(Object.values(events.at(-1).payload.usageByStep)).toEqual([usage]);
  expect(read(path)).toEqual(events);
});

test('an emitter that throws is logged, and the others see all nine phases', async () => {
  const logger = recordingLogger();
  const { engine, events } = scriptedEngine(['Hello.'], { logger });
  engine.useEmitter({ emit: () => Promise.reject(new Error('broken')) });
  expect((await engine.run('Hi')).status).toBe('success');
  expect(events.filter(({ type }) => type === 'phase_exit').map(({ phase }) => phase)).toEqual([...PHASES]);
  expect(logger.lines.map(({ message }) => message)).toContain('an emitter failed');
});

test('no event is built without an emitter, or when observability is off', async () => {
  const emit = vi.spyOn(Events.prototype, 'emit');
  onTestFinished(() => emit.mockRestore());
  await testEngine({ providers: { mock: {} } }).run('Hi');
  await scriptedEngine(['Hello.'], { observability: { enabled: false } }).engine.run('Hi');
  expect(emit).not.toHaveBeenCalled();
  await scriptedEngine(['Hello.']).engine.run('Hi');
  expect(emit).toHaveBeenCalled();
});

test('a full backlog drops events and says how many', async () => {
  const filePath = join(scratchFolder(), 'events.jsonl');
  const emitter = new JsonlEmitter({ filePath, maxBacklogBytes: 3 * (JSON.stringify(event(0)).length + 1) });
  for (let n = 0; n < 10; n++) emitter.emit(event(n));
  await emitter.flush();
  emitter.emit(event(10));
  await emitter.dispose();
  expect(read(filePath).map(({ payload }) => payload)).toMatchObject([
    { n: 0 },
    { n: 1 },
    { n: 2 },
    { dropped: 7 },
    { n: 10 },
  ]);
});

test('a file that cannot be written is reported once, and used when it can be', async () => {
  const blocker = join(scratchFolder(), 'logs');
  writeFileSync(blocker, '');
  const emitter = new JsonlEmitter(join(blocker, 'events.jsonl'));
  await expect(emitter.emit(event(0))).rejects.toThrow(/cannot be written to .*events\.jsonl/);
  await emitter.emit(event(1));
  rmSync(blocker);
  await emitter.emit(event(2));
  expect(read(join(blocker, 'events.jsonl'))).toMatchObject([event(2), { payload: { dropped: 2 } }]);
  expect(() => new JsonlEmitter({ path: 'x' })).toThrow(/filePath/);
});

test('the console gets one line an event, with no control characters', () => {
  const lines = [];
  new ConsoleEmitter({ stream: { write: (line) => lines.push(line) } }).emit({ ...event(1), stepId: 'a\n' });
  expect(lines).toEqual(['1970-01-01T00:00:00.000Z r planning/a\\u000a plan {"n":1}\n']);
});
