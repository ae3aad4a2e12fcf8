import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { timelineOf } from '../../src/actors/sessions/timeline.js';
import { PHASES } from '../../src/protocol/chunks.js';
import { GanglionError } from '../../src/protocol/errors.js';
import { parseRecord } from '../../src/protocol/journal.js';
import { PASS, planningEngine, plans, step } from '../plans/script.js';
import { addTool, callTo, collect, scriptedEngine } from '../support/engine.js';

const SESSION = { sessionId: 's' };
const SAY = { id: 'say', kind: 'answer', description: 'Say', dependsOn: ['a'] };
const timeline = async (engine) => (await engine.sessions.inspect('s')).turns.at(-1).timeline;

/** Stops the calendar. The result makes a scripted reply that takes so many milliseconds. */
function stopTime() {
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => void vi.useRealTimers());
  return (ms, reply) => () => {
    vi.setSystemTime(Date.now() + ms);
    if (reply instanceof Error) throw reply;
    return reply;
  };
}

test('the phases are those that the run streamed, a second pass included', async () => {
  const script = [callTo('make-plan'), plans([step('a', 'look'), SAY]), 'Seen', PASS];
  const { engine } = await planningEngine(script);
  const exits = (await collect(engine.runStream('Hi', SESSION))).filter(({ type }) => type === 'phase-exit');
  const { phases } = await timeline(engine);
  expect(phases.map(({ phase }) => phase)).toEqual([...PHASES.slice(0, 7), ...PHASES.slice(4)]);
  expect(phases.slice(0, -1)).toMatchObject(exits.slice(0, -1).map(({ type, ...span }) => span));
});

test("a sub-agent's calls have their own times, their step and their parent", async () => {
  const taking = stopTime();
  const start = Date.now();
  const scout = { id: 'a', kind: 'agent', agent: 'scout', task: 'Look', description: 'Scout' };
  const { engine } = await planningEngine([
    taking(10, plans([scout, SAY])),
    taking(20, callTo('look')),
    taking(30, 'Found'),
    taking(40, 'Seen'),
    taking(50, PASS),
  ]);
  await engine.registry.register({
    kind: 'agent',
    name: 'scout',
    description: 'Scouts',
    instructions: 'Look.',
  });
  await engine.run('plan it', SESSION);
  const { entries, phases } = await timeline(engine);
  const inAgent = {
    phase: 'execution',
    stepId: 'a',
    parentKey: entries.find(({ tool }) => tool === 'scout').key,
  };
  expect(entries.filter(({ type }) => type === 'model-call')).toMatchObject([
    { phase: 'planning', startedAt: start, durationMs: 10 },
    { ...inAgent, startedAt: start + 10, durationMs: 20 },
    { ...inAgent, startedAt: start + 30, durationMs: 30 },
    { stepId: 'say', parentKey: undefined, startedAt: start + 60, durationMs: 40 },
    { phase: 'validation', startedAt: start + 100, durationMs: 50 },
  ]);
  expect(entries.find(({ tool }) => tool === 'look')).toMatchObject(inAgent);
  expect(phases.slice(-3).map(({ startedAt }) => startedAt - start)).toEqual([10, 100, 150]);
});

test('the plan is the one that ran, both while it waits for a person and afterwards', async () => {
  const ranked = plans([step('a', 'missing'), SAY], [step('a', 'pay'), SAY]);
  const { engine } = await planningEngine([ranked, 'Paid', PASS]);
  await addTool(engine, 'pay', () => 'paid', { requiresApproval: true });
  let waiting: unknown;
  engine.onApproval(async () => {
    waiting = (await timeline(engine)).plan;
    return true;
  });
  await engine.run('plan it', SESSION);
  const { plan } = await timeline(engine);
  expect(plan.steps).toMatchObject([{ tool: 'pay' }, { id: 'say' }]);
  expect(waiting).toEqual(plan);
});

test('a model call that failed is a model call, with its time', async () => {
  const { engine } = scriptedEngine([stopTime()(70, new GanglionError('PROVIDER_AUTH', 'No key.'))]);
  const { error } = await engine.run('Hi', SESSION);
  const { entries, plan } = await timeline(engine);
  expect(entries).toMatchObject([
    { type: 'model-call', key: 'main/1', durationMs: 70, errorCode: error.code },
  ]);
  expect(plan).toBeUndefined();
});

test('a journal with no times or plans still gives its calls', () => {
  const file = new URL('../fixtures/format-1/local/sessions/chat.jsonl', import.meta.url);
  const records = readFileSync(file, 'utf8')
    .trim()
    .split('\n')
    .map((line) => parseRecord(line, 'the fixture'));
  const { entries, phases } = timelineOf(
    records.slice(0, records.findIndex(({ type }) => type === 'output') + 1),
  );
  expect(entries[0]).toMatchObject({ type: 'model-call', durationMs: 0 });
  expect(phases.map(({ phase }) => phase)).toEqual(['execution']);
});
