import { expect, test } from 'vitest';
import { holdingClock } from '../paths/internals.js';
import { PASS, planningEngine, plans, step } from '../plans/script.js';
import { addTool, callTo, lastText, untilAbort } from '../support/engine.js';

const ask = (name) => callTo(name, { task: 'Go' });
const delegate = plans([{ id: 'a', kind: 'agent', agent: 'middle', task: 'Go', description: 'Delegate' }]);
const IN_PLAN = { agent: 'top', planMode: true };

async function team(script, limits, config = {}) {
  const rig = await planningEngine(script, config);
  for (const name of ['top', 'middle', 'bottom']) {
    const own = name === 'top' && limits;
    await rig.engine.registry.register({
      kind: 'agent',
      name,
      description: name,
      instructions: name,
      maxDepth: 3,
      ...own,
    });
  }
  rig.engine.onPlanReview(() => ({ action: 'approve' }));
  return rig;
}

const BELOW = [ask('bottom'), callTo('send'), callTo('look'), 'Done', 'Done'];
const WAYS = [
  ['it is called', [ask('top'), ask('middle'), ...BELOW, 'Done', 'Done'], {}],
  ['it leads', [ask('middle'), ...BELOW, 'Done'], { agent: 'top' }],
  ['it leads a plan', [delegate, ...BELOW, 'Done', PASS], IN_PLAN],
];
const LISTS = [{ availableTools: ['middle', 'bottom', 'look'] }, { disallowedTools: ['send'] }];

test.each(WAYS.flatMap((way) => LISTS.map((list) => [list, ...way])))(
  "an agent's %j holds two levels down when %s",
  async (list, _, script, context) => {
    const { engine, model, sent, looked } = await team(script, list);
    const { status } = await engine.run('Go', context);
    expect([status, sent.length, looked.length]).toEqual(['success', 0, 1]);
    const bottom = model.requests.find(({ system }) => system.startsWith('bottom'));
    expect(bottom.tools.map(({ name }) => name)).not.toContain('send');
  },
);

test("the leading agent's depth holds in its plan", async () => {
  const { engine } = await team([delegate, ask('bottom'), lastText, lastText, PASS], { maxDepth: 2 });
  const { metadata } = await engine.run('Go', IN_PLAN);
  expect(metadata.toolCalls[0]).toMatchObject({ name: 'bottom', errorCode: 'TOOL_NOT_FOUND' });
});

test('and so does its time', async () => {
  const clock = holdingClock();
  const timers = [];
  const after = (ms, ring, options) =>
    ms > 7e6 && ms <= 8e6 && timers.push(ring) ? () => {} : clock.after(ms, ring, options);
  const { engine } = await team(
    [plans([step('a', 'stall')])],
    { timeout: 8e6 },
    { clock: { ...clock, after } },
  );
  await addTool(engine, 'stall', (_, { signal }) => {
    setImmediate(timers.at(-1));
    return untilAbort(signal);
  });
  expect((await engine.run('Go', IN_PLAN)).error.message).toContain('The agent top did not finish');
});
