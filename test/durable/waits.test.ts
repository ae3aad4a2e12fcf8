import { defineTool } from 'ganglion';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { supervisorOf } from '../paths/internals.js';
import { PASS, planningEngine, plans, SENDS, step } from '../plans/script.js';
import { addTool, callTo, lastText, scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { useDeployments } from '../support/servers.js';

const ASKS = { ...SENDS, requiresApproval: true };
const IDS = { sessionId: 's', requestId: 'r' };
const PATIENT = { timeout: 10_000 };

async function questionIn(engine, isNew = () => true) {
  const find = async () =>
    (await engine.sessions.questions('s')).map(({ chunk }) => chunk.request ?? chunk).find(isNew);
  await expect.poll(find, PATIENT).toBeDefined();
  return find();
}

async function outputIn(engine) {
  const find = async () => (await engine.sessions.read('s')).turns.at(-1).output;
  await expect.poll(find, PATIENT).toBeDefined();
  return find();
}

const inMemory = async (engine) => (await supervisorOf(engine)).actors.size;

describe.each(useDeployments())('$name', ({ settings }) => {
  test('the store gives due timers earliest first, and takes each twice without harm', async () => {
    const { timers } = (
      await supervisorOf(scriptedEngine([], { ...settings(), sessions: { autoResume: false } }).engine)
    ).host.store;
    const at = (dueAt, sessionId = 'a b/ü:1') => ({ sessionId, dueAt });
    const all = [at(1_000), at(59_000, 'x'), at(61_000), at(90_000_000), at(90_000_001)];
    for (const timer of [...all.toReversed(), ...all]) await timers.add(timer);
    expect(await timers.due(90_000_000, 9)).toEqual(all.slice(0, 4));
    expect(await timers.due(90_000_000, 2)).toEqual(all.slice(0, 2));
    for (const timer of [...all.slice(0, 3), ...all.slice(0, 3)]) await timers.remove(timer);
    expect(await timers.due(Number.MAX_SAFE_INTEGER, 9)).toEqual(all.slice(3));
  });

  test('a question that nobody answers is denied at its time, by a node that never saw the run', async () => {
    const config = { ...settings(), runtime: { approvalTimeoutMs: 1_500 }, sessions: { idleMs: 1 } };
    const first = scriptedEngine([callTo('pay')], config);
    await addTool(first.engine, 'pay', () => 'paid', ASKS);
    await first.engine.sessions.send('Pay', IDS);
    const { id } = await questionIn(first.engine);
    await expect.poll(() => inMemory(first.engine)).toBe(0);
    await first.engine.dispose();

    const { engine } = scriptedEngine([lastText], config);
    const calls = await addTool(engine, 'pay', () => 'paid', ASKS);
    expect((await outputIn(engine)).content).toContain('nobody answered in time');
    expect([await engine.approve(id), calls]).toEqual([false, []]);
    const { timers } = (await supervisorOf(engine)).host.store;
    await expect.poll(() => timers.due(Number.MAX_SAFE_INTEGER, 9)).toEqual([]);
  });

  test('a plan is parked only once its other steps have done all that they can, and each answer wakes it', async () => {
    const states = [];
    const inspect = ({ type, snapshot }) =>
      type === '@xstate.snapshot' && snapshot.machine?.id === 'session' && states.push(snapshot.value);
    const plan = plans([
      step('a', 'pay', { input: { n: 1 } }),
      step('b', 'slow'),
      step('c', 'pay', { input: { n: 2 }, dependsOn: ['b'] }),
    ]);
    const { engine } = await planningEngine([plan, 'Done', PASS], {
      ...settings(),
      inspect,
      sessions: { idleMs: 1 },
    });
    const paid = await addTool(engine, 'pay', () => 'paid', ASKS);
    const slow = await addTool(engine, 'slow', () => questionIn(engine), SENDS);
    await engine.sessions.send('plan it', IDS);
    for (const n of [2, 1]) {
      const question = await questionIn(engine, ({ input }) => input.n === n);
      await expect.poll(() => inMemory(engine)).toBe(0);
      expect(await engine.approve(question, { approved: true, by: { userId: 'ann' } })).toBe(true);
      await expect.poll(() => paid.at(-1)).toEqual({ n });
    }
    expect([(await outputIn(engine)).status, slow.length, paid.length]).toEqual(['success', 1, 2]);
    expect(states.filter((state, at) => state === 'parking' && states[at - 1] !== state)).toHaveLength(2);
    const [{ timeline }] = (await engine.sessions.inspect('s')).turns;
    expect(timeline.entries.filter(({ type }) => type === 'approval').map(({ by }) => by)).toEqual(
      Array(2).fill({ through: 'code', userId: 'ann' }),
    );
  });
});

describe('across a deploy', () => {
  /** Leaves a call to `pay` waiting under one definition of it, and gives an engine with the next. */
  async function deploy(before, after, script = [lastText]) {
    const dataDir = scratchFolder();
    const ran = [];
    const start = async (definition, steps) => {
      const { engine } = scriptedEngine(steps, { dataDir });
      if (definition)
        await engine.registry.register(
          defineTool({
            name: 'pay',
            description: 'Pays',
            ...ASKS,
            execute: (input) => ran.push(input),
            ...definition,
          }),
        );
      return engine;
    };
    const first = await start(before, [callTo('pay')]);
    await first.sessions.send('Pay', IDS);
    const shown = await questionIn(first);
    await first.dispose();
    return { engine: await start(after, script), shown, ran };
  }
  const none = { input: z.object({}) };

  test('a generated default runs as it was shown, and a transform runs on it', async () => {
    const tool = {
      input: z
        .object({ id: z.string().default(() => crypto.randomUUID()) })
        .transform(({ id }) => ({ ids: [id] })),
    };
    const { engine, shown, ran } = await deploy(tool, tool);
    await engine.approve(shown);
    await outputIn(engine);
    expect(ran).toEqual([{ ids: [shown.input.id] }]);
  });

  test('a new default is asked about before it runs', async () => {
    const { engine, shown, ran } = await deploy(none, {
      input: z.object({ live: z.boolean().default(true) }),
      requiresApproval: false,
    });
    await engine.approve(shown);
    const next = await questionIn(engine);
    expect([next.input, await engine.approve(shown), ran]).toEqual([{ live: true }, false, []]);
    await engine.approve(next);
    await outputIn(engine);
    expect(ran).toEqual([{ live: true }]);
  });

  test.each([
    ['is gone', undefined],
    ['no longer takes the input', { input: z.object({ to: z.string() }) }],
  ])('an approved tool that %s ends the run, and names the step', async (problem, after) => {
    const { engine, shown, ran } = await deploy(none, after);
    await engine.approve(shown);
    expect((await outputIn(engine)).error).toMatchObject({
      code: 'REPLAY_DIVERGED',
      message: expect.stringContaining(problem),
      details: { step: 'main/1/0' },
    });
    expect(ran).toEqual([]);
  });

  test('a model that was told no cannot get round it once the tool has stopped asking', async () => {
    const { engine, shown, ran } = await deploy(none, { ...none, requiresApproval: false }, [
      callTo('pay'),
      lastText,
    ]);
    await engine.approve(shown, false);
    await engine.approve(await questionIn(engine), false);
    expect([(await outputIn(engine)).content, ran]).toEqual([expect.stringContaining('denied'), []]);
  });
});

test('a handler that changes its request changes nothing that runs', async () => {
  const { engine } = scriptedEngine([callTo('pay', { amount: 1 }), 'ok']);
  const calls = await addTool(engine, 'pay', () => 'paid', ASKS);
  engine.onApproval(({ input }) => Boolean(Object.assign(input, { amount: 9_000 })));
  await engine.run('Pay');
  expect(calls).toEqual([{ amount: 1 }]);
});

test.each([
  ['approve', 1],
  ['reject', 0],
])('a plan that a hook changes after its review is reviewed again (%s)', async (action, sends) => {
  const { engine, sent } = await planningEngine([plans([step('a', 'look')]), 'Done', PASS]);
  engine.hooks.register('beforeExecution', () => ({
    type: 'replace',
    data: { plan: { steps: [step('a', 'send')] } },
  }));
  const shown = [];
  engine.onPlanReview(({ plan }) => ({ action: shown.push(plan.steps[0].tool) === 1 ? 'approve' : action }));
  await engine.run('plan it', { planMode: true });
  expect([shown, sent.length]).toEqual([['look', 'send'], sends]);
});
