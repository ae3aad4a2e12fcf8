import { expect, onTestFinished, test, vi } from 'vitest';
import { Run } from '../../src/agent/run/run.js';
import {
  addTool,
  callTo,
  lastText,
  recordingLogger,
  scriptedEngine,
  testNeuron,
  untilAbort,
} from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

const ECHO = { type: 'core/echo', description: 'Echoes' };
const broken = () => JSON.parse('{');

test.each([
  ['a function', broken],
  ['an observer', { next: broken }],
])('an inspector that is %s and throws is logged once, and stops no actor', async (_, inspect) => {
  const [logger, neuronLogger] = [recordingLogger(), recordingLogger()];
  const { engine } = scriptedEngine([callTo('core/echo'), lastText], { inspect, logger });
  await testNeuron(engine, ECHO, () => 'heard', { inspect, logger: neuronLogger });
  expect((await engine.run('Go')).content).toBe('heard');
  for (const { lines } of [logger, neuronLogger])
    expect(lines.filter(({ level }) => level === 'error')).toMatchObject([
      { message: 'the inspector threw' },
    ]);
});

test('the number of live actors returns to its baseline after runs that end in every way', async () => {
  const actors = new Set();
  const live = () => [...actors].filter((actor) => actor.getSnapshot().status === 'active').length;
  const step = (request, { signal }) => {
    const text = lastText(request);
    if (text === 'hang') return untilAbort(signal);
    if (text === 'fail') return { error: new Error('down') };
    return ['core/echo', 'helper'].includes(text) ? callTo(text, { task: 'core/echo' }) : 'ok';
  };
  const { engine } = scriptedEngine(Array(500).fill(step), {
    inspect: ({ type, actorRef }) => void (type === '@xstate.actor' && actors.add(actorRef)),
    sessions: { idleMs: 1 },
  });
  await engine.registry.register({ kind: 'agent', name: 'helper', description: '', instructions: 'Help' });
  await testNeuron(engine, { ...ECHO, concurrency: 4 }, () => 'heard');
  const baseline = live();
  const outputs = await Promise.all(
    Array.from({ length: 10 }, (_, n) => [
      engine.run('core/echo'),
      engine.run('helper'),
      engine.run('fail'),
      engine.run('hang', { budget: { maxDurationMs: 50 } }),
      engine.run('hang', { sessionId: `s${n}` }),
      engine.run('instead', { sessionId: `s${n}` }),
    ]).flat(),
  );
  expect(new Set(outputs.map(({ error }) => error?.code))).toEqual(
    new Set([undefined, 'INTERNAL', 'BUDGET_EXHAUSTED', 'SUPERSEDED']),
  );
  expect(actors.size).toBeGreaterThan(baseline + outputs.length);
  await expect.poll(live).toBeLessThanOrEqual(baseline);
  await engine.dispose();
  expect(live()).toBe(0);
});

test('a pipeline that crashes with work under way aborts it, and cancels its task', async () => {
  const { engine } = scriptedEngine([callTo('core/echo')]);
  const seen = [];
  await testNeuron(engine, ECHO, (_, context) => seen.push(context) && untilAbort(context.signal));
  const output = engine.run('Go', { sessionId: 's' });
  await expect.poll(() => seen).toHaveLength(1);
  const crash = vi.spyOn(Run.prototype, 'exitPhase').mockImplementationOnce(broken);
  onTestFinished(() => crash.mockRestore());
  await engine.cancel('s');
  expect((await output).error.code).toBe('INTERNAL');
  await expect.poll(() => seen[0].signal.aborted).toBe(true);
  expect((await engine.tasks.get(seen[0].task.taskId)).status).toBe('cancelled');
});

test('a resumed run keeps the time that it had used, and one that is overdue ends at once', async () => {
  const dataDir = scratchFolder();
  const ids = { sessionId: 's', requestId: 'r' };
  const hang = (_, { signal }) => untilAbort(signal);
  const first = scriptedEngine([callTo('slow'), hang], { dataDir, budget: { maxWallTimeMs: 10_800_000 } });
  const now = performance.now.bind(performance);
  onTestFinished(() => void vi.restoreAllMocks());
  await addTool(first.engine, 'slow', () => {
    vi.spyOn(performance, 'now').mockImplementation(() => now() + 7_200_000);
  });
  const interrupted = first.engine.run('Go', ids);
  await expect.poll(() => first.model.requests).toHaveLength(2);
  await first.engine.dispose();
  expect((await interrupted).error.code).toBe('ENGINE_STOPPED');
  vi.restoreAllMocks();

  const { engine } = scriptedEngine([hang], { dataDir, budget: { maxWallTimeMs: 3_600_000 } });
  await addTool(engine, 'slow', () => '');
  expect((await engine.run('Go', ids)).error.code).toBe('BUDGET_EXHAUSTED');
});
