import { PathRunner, pathsOf } from 'ganglion/testing';
import { expect, test } from 'vitest';
import { isPaired } from '../context/rig.js';
import { PASS, plans, step } from '../plans/script.js';
import { addTool, callTo, collect, scriptedEngine } from '../support/engine.js';
import { isError, named, sent, statesOf } from './internals.js';

test.for(named(pathsOf('tool-loop')))('%s', async ([, path]) => {
  const stop = new AbortController();
  const runner = new PathRunner(path, (step, actor) => {
    if (step.event.type === 'CANCEL') stop.abort();
    else if (isError(step)) actor.send(step.event);
  });
  const wants = (key) => path.steps.some(({ event }) => event.output?.[key]);
  const reply = (request) => {
    if (runner.state === 'handedOver')
      return request.system.includes('"plans"')
        ? plans([step('a', 'look')])
        : request.system.includes('"verdict"')
          ? PASS
          : 'Planned.';
    if (!runner.next?.event.output?.calls) return 'The answer.';
    return wants('handsOver')
      ? callTo('make-plan', { goal: 'all' })
      : callTo(wants('needsApproval') ? 'pay' : 'look');
  };
  const { engine, model } = scriptedEngine(Array(10).fill(reply), {
    inspect: runner.inspect,
    runtime: { toolLoop: { maxSteps: 2 } },
  });
  const approvals = [];
  const looked = await addTool(engine, 'look', () => 'seen', { sideEffect: 'readonly' });
  const paid = await addTool(engine, 'pay', () => `after ${approvals.length}`, { requiresApproval: true });
  engine.onApproval((request) => approvals.push(request) > 0);

  const ended = collect(engine.runStream('Hello', { sessionId: 's', signal: stop.signal }));
  await runner.finished();
  const chunks = await ended;

  const ranOut = statesOf(path).includes('failed') && !path.steps.some(isError);
  const code = ranOut
    ? 'STEP_LIMIT'
    : path.steps.some(isError)
      ? 'INTERNAL'
      : stop.signal.aborted && 'CANCELLED';
  expect(chunks.at(-1).output.error?.code).toBe(code || undefined);
  const times = statesOf(path).filter((state) => state === 'executing').length;
  if (times === 0 && code) expect([...looked, ...paid]).toEqual([]);
  if (!code && wants('needsApproval')) expect([approvals.length, paid.length]).toEqual([1, 1]);
  if (ranOut) expect([looked.length, model.requests.length]).toEqual([2, 2]);
  if (wants('handsOver')) expect(chunks.map(({ type }) => type)).toContain('plan-preview');
  const ids = (type) => chunks.filter((chunk) => chunk.type === type).map(({ callId }) => callId);
  if (sent(path, 'CANCEL').length > 0 || !code) expect(ids('tool-call-end')).toEqual(ids('tool-call-start'));

  // However the loop ended, the next turn gives the model a history that it accepts.
  if (wants('handsOver')) return;
  expect(await engine.run('And now?', { sessionId: 's' })).toMatchObject({ status: 'success' });
  expect(model.requests.every(isPaired)).toBe(true);
});
