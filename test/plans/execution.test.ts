import { setImmediate } from 'node:timers/promises';
import { GanglionError } from 'ganglion';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { addTool, callTo, collect, shownText, untilAbort } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { PASS, planningEngine, plans, promptOf, READS, SENDS, statuses, step, verdict } from './script.js';

const OFF = { validation: { mode: 'off' } };
const fail = () => Promise.reject(new Error('ECONNRESET in db.js'));
const hang = (_, { signal }) => untilAbort(signal);
const many = (count, tool) => Array.from({ length: count }, (_, n) => step(`s${n}`, tool, { input: { n } }));

function useFakeClock() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'], shouldAdvanceTime: true });
  onTestFinished(() => void vi.useRealTimers());
}

const until = (holds) => vi.waitUntil(holds, { interval: 2, timeout: 5_000 });

/** Work that notes how many of its kind were under way at once. */
function overlap() {
  const seen = { now: 0, peak: 0 };
  const work = async (wanted) => {
    seen.peak = Math.max(seen.peak, ++seen.now);
    await expect.poll(() => seen.peak, { interval: 2 }).toBeGreaterThanOrEqual(wanted);
    await setImmediate();
    seen.now--;
    return true;
  };
  return { seen, work };
}

test('a diamond runs its middle in parallel, fails validation, re-plans and succeeds', async () => {
  const diamond = (side) =>
    plans([
      step('top', 'send'),
      step('left', 'meet', { dependsOn: ['top'] }),
      step('right', 'meet', { input: { side, from: '{{top}}' } }),
      { id: 'join', kind: 'answer', description: 'Sum up', dependsOn: ['left', 'right'] },
    ]);
  const { engine, model, events, sent, payloads } = await planningEngine([
    diamond(1),
    'Draft.',
    verdict('planning_issue', 'wrong side'),
    diamond(2),
    'Final.',
    PASS,
  ]);
  const { work } = overlap();
  const met = await addTool(engine, 'meet', () => work(2), READS);
  const chunks = await collect(engine.runStream('plan it'));

  expect(chunks.at(-1).output).toMatchObject({ status: 'success', content: 'Final.' });
  expect(shownText(chunks)).toBe('Final.');
  expect(sent).toHaveLength(1);
  expect(met).toContainEqual({ side: 2, from: 'receipt-7' });
  expect(promptOf(model.requests[3])).toContain('wrong side');
  const attempt = ['planning', 'graph-check', 'execution', 'validation'];
  expect(events.filter(({ type }) => type === 'phase_enter').map(({ phase }) => phase)).toEqual([
    'session',
    'safety',
    'intent',
    'precheck',
    ...attempt,
    ...attempt,
    'output',
  ]);
  const round =
    'plan step_start step_end step_start step_start step_end step_end step_start step_end validation';
  expect(
    events
      .map(({ type }) => type)
      .filter((type) => /^(plan|step_.*|validation|retry)$/.test(type))
      .join(' '),
  ).toBe(`${round} retry ${round}`);
  expect(payloads('retry')).toEqual([{ level: 'task', action: 'replan', attempt: 1, reason: 'wrong side' }]);
});

describe('the scheduler', () => {
  test('keeps to maxConcurrency', async () => {
    const { engine } = await planningEngine([plans(many(7, 'meet')), 'Done.', PASS], {
      runtime: { maxConcurrency: 3 },
    });
    const { seen, work } = overlap();
    await addTool(engine, 'meet', () => work(3), READS);
    expect((await engine.run('plan it')).status).toBe('success');
    expect(seen.peak).toBe(3);
  });

  test('asks an approval handler one thing at a time', async () => {
    const { engine } = await planningEngine([plans(many(3, 'pay')), 'Done.', PASS]);
    const { seen, work } = overlap();
    const paid = await addTool(engine, 'pay', () => 'ok', { ...SENDS, requiresApproval: true });
    engine.onApproval(() => work(1));
    await engine.run('plan it');
    expect([seen.peak, paid.length]).toEqual([1, 3]);
  });

  test('skips the dependants of a failed step, and says so in plain words', async () => {
    const steps = [step('a', 'flaky'), step('b', 'send', { dependsOn: ['a'] }), step('c', 'look')];
    const { engine, sent } = await planningEngine([plans(steps)], OFF);
    await addTool(engine, 'flaky', fail, READS);
    const output = await engine.run('plan it');
    expect([output.status, ...statuses(output)]).toEqual([
      'partial',
      'failed',
      'skipped',
      'completed',
      'skipped',
    ]);
    expect(output.content).toMatch(/Do a: failed\n- Do b: not done\n- Do c: done.*try again/s);
    expect(JSON.stringify([output.content, output.steps])).not.toMatch(/flaky|ECONNRESET|TOOL_/);
    expect(sent).toEqual([]);
  });

  test('failFast stops the other steps and the run', async () => {
    const { engine, payloads } = await planningEngine([plans([step('a', 'hang'), step('b', 'flaky')])], {
      runtime: { failFast: true },
    });
    await addTool(engine, 'hang', hang, READS);
    await addTool(engine, 'flaky', fail, READS);
    const output = await engine.run('plan it');
    expect([output.error.code, ...statuses(output)]).toEqual(['TOOL_FAILED', 'skipped', 'failed', 'skipped']);
    expect(payloads('retry')).toEqual([]);
  });

  test.each([
    ['its own', { timeoutMs: 20 }, {}],
    ['the default', {}, { defaultTaskTimeoutMs: 20 }],
  ])('ends a step at %s timeout, even if it ignores the signal', async (_, own, runtime) => {
    const { engine } = await planningEngine([plans([step('a', 'deaf', own)])], { ...OFF, runtime });
    await addTool(engine, 'deaf', () => new Promise(() => {}), READS);
    expect((await engine.run('plan it')).error.code).toBe('STEP_TIMEOUT');
  });

  test('times the steps beside an open question, but not the one that asks', async () => {
    const steps = [step('a', 'pay', { timeoutMs: 60_000 }), step('b', 'hang', { timeoutMs: 90_000 })];
    const { engine, payloads } = await planningEngine([plans(steps)], OFF);
    const paid = await addTool(engine, 'pay', () => 'ok', { ...SENDS, requiresApproval: true });
    const hung = await addTool(engine, 'hang', hang, { ...READS, timeout: 600_000 });
    useFakeClock();
    engine.onApproval(async () => {
      await until(() => hung.length > 0);
      vi.advanceTimersByTime(100_000);
      await until(() => payloads('step_end').length > 0);
      vi.advanceTimersByTime(3_600_000);
      return true;
    });
    expect(statuses(await engine.run('plan it'))).toEqual(['completed', 'failed', 'skipped']);
    expect(payloads('step_end')[0].error.code).toBe('STEP_TIMEOUT');
    expect(paid).toHaveLength(1);
  });

  test("work beside an open question spends the run's time", async () => {
    const { engine } = await planningEngine([plans([step('a', 'pay'), step('b', 'hang')])], {
      budget: { maxWallTimeMs: 60_000 },
    });
    await addTool(engine, 'pay', () => 'ok', { ...SENDS, requiresApproval: true });
    const hung = await addTool(engine, 'hang', hang, { ...READS, timeout: 600_000 });
    useFakeClock();
    engine.onApproval(async () => {
      await until(() => hung.length > 0);
      vi.advanceTimersByTime(61_000);
      return false;
    });
    expect((await engine.run('plan it')).error.code).toBe('BUDGET_EXHAUSTED');
  });

  test('shows a reader every open question, though a handler gets one at a time', async () => {
    const { engine } = await planningEngine([plans(many(2, 'pay')), 'Done.', PASS]);
    const paid = await addTool(engine, 'pay', () => 'ok', { ...SENDS, requiresApproval: true });
    engine.onApproval(hang);
    const open = [];
    for await (const { type, request } of engine.runStream('plan it'))
      if (type === 'approval-request' && open.push(request) === 2)
        for (const each of open) await engine.approve(each);
    expect(paid).toHaveLength(2);
  });

  test('runs a chain of 1,000 steps, with prompts that stay small', async () => {
    const steps = many(999, 'look').map((each, n) => ({ ...each, dependsOn: n ? [`s${n - 1}`] : [] }));
    const { engine, model, looked } = await planningEngine(['Done.', PASS], {
      planning: { maxSteps: 1000, templates: [{ name: 'long', match: 'plan', steps }] },
      budget: { maxToolCalls: 1000 },
      memory: { contextTokenLimit: 8000 },
    });
    expect(statuses(await engine.run('plan it'))).toEqual(Array(1000).fill('completed'));
    expect(looked).toEqual(steps.map(({ input }) => input));
    for (const request of model.requests) expect(promptOf(request).length).toBeLessThan(16_000);
  });
});

describe('validation', () => {
  const ONE = plans([step('a', 'send')]);

  test('a retry runs only what failed', async () => {
    const { engine, sent, looked } = await planningEngine([
      plans([step('a', 'send'), step('b', 'look'), step('c', 'flaky')]),
      'Done.',
      PASS,
    ]);
    const tries = await addTool(engine, 'flaky', () => (tries.length < 3 ? fail() : 'ok'), READS);
    expect((await engine.run('plan it')).status).toBe('success');
    expect([sent.length, looked.length, tries.length]).toEqual([1, 1, 3]);
  });

  test('a finished side effect is not repeated when its arguments are redone', async () => {
    const draft = { id: 'draft', kind: 'answer', description: 'Draft it' };
    const { engine, sent } = await planningEngine([
      plans([draft, step('b', 'send', { input: { text: '{{draft}}' } })]),
      'One',
      'Sent.',
      verdict('execution_issue', 'curt', ['draft']),
      'Two',
      'Sent.',
      PASS,
    ]);
    expect((await engine.run('plan it')).status).toBe('success');
    expect(sent).toEqual([{ text: 'One' }]);
  });

  describe('an agent that has acted', () => {
    const DELEGATE = plans([
      { id: 'a', kind: 'agent', agent: 'clerk', task: 'Mail Bo', description: 'Mail' },
    ]);
    async function withClerk(script) {
      const rig = await planningEngine([DELEGATE, callTo('send', { text: 'Hi' }), ...script], {
        models: { maxRetries: 0 },
      });
      await rig.engine.registry.register({
        kind: 'agent',
        name: 'clerk',
        description: '',
        instructions: 'Mail.',
      });
      return rig;
    }

    test('is not run again when the judge faults it', async () => {
      const redo = verdict('execution_issue', 'curt', ['a']);
      const { engine, model } = await withClerk(['Sent.', 'One', redo, 'Two', redo, 'Three', PASS]);
      expect(await engine.run('plan it')).toMatchObject({ status: 'success', content: 'Three' });
      model.assertDone();
    });

    test('and then failed is not retried, and the planner hears what it did', async () => {
      const down = { error: new GanglionError('PROVIDER_UNAVAILABLE', 'Down.') };
      const { engine, model, payloads } = await withClerk([down, plans([step('b', 'look')]), 'Done.', PASS]);
      expect((await engine.run('plan it')).content).toBe('Done.');
      expect(payloads('retry').map(({ action }) => action)).toEqual(['replan']);
      expect(promptOf(model.requests[3])).toContain('had already called send');
    });
  });

  test('a side effect that was interrupted is not tried again by any plan', async () => {
    const { engine } = await planningEngine([plans([step('a', 'pay', { timeoutMs: 200 })])]);
    await addTool(engine, 'pay', hang, SENDS);
    expect((await engine.run('plan it')).error.code).toBe('OUTCOME_UNKNOWN');
  });

  test("a step's failure gives no prompt the address of a server", async () => {
    const { engine, model } = await planningEngine([plans([step('a', 'fetch')]), ONE, 'Done.', PASS]);
    const failure = new GanglionError('STORE_CORRUPT', 'Redis at 10.1.2.3 is damaged.');
    await addTool(engine, 'fetch', () => Promise.reject(failure), READS);
    expect((await engine.run('plan it')).content).toBe('Done.');
    expect(promptOf(model.requests[1])).toContain('STORE_CORRUPT');
    expect(JSON.stringify(model.requests)).not.toContain('10.1.2.3');
  });

  test('retries and new plans share three strikes, and each plan hears of all before it', async () => {
    const [redo, replan] = [verdict('execution_issue', 'thin'), verdict('planning_issue', 'thin')];
    const { engine, model, sent, payloads } = await planningEngine([
      ONE,
      'A',
      redo,
      'B',
      replan,
      plans([step('b', 'look')]),
      'C',
      replan,
      ONE,
      'D',
      redo,
    ]);
    expect(await engine.run('plan it')).toMatchObject({
      status: 'partial',
      content: expect.stringMatching(/^D\n\n.*check it/),
    });
    expect(payloads('retry').map(({ action }) => action)).toEqual(['retry', 'replan', 'replan']);
    expect(promptOf(model.requests[8])).toContain('receipt-7');
    expect(sent).toHaveLength(1);
    model.assertDone();
  });

  test.each([
    ['planned', 'Hi', ['Good.']],
    ['off', 'plan it', [ONE, 'Good.']],
    ['planned', 'plan it', [ONE, 'Good.', 'not JSON', 'still not']],
    [
      'always',
      'Hi',
      [callTo('send'), 'Bad.', verdict('execution_issue', 'thin'), callTo('send'), 'Good.', PASS],
    ],
    ['always', 'Hi', [callTo('send'), 'Bad.', verdict('planning_issue', 'thin'), ONE, 'Good.', PASS]],
  ])('mode %s, for "%s" (%#)', async (mode, text, script) => {
    const { engine, model, sent } = await planningEngine(script, { validation: { mode } });
    expect(await engine.run(text)).toMatchObject({ status: 'success', content: 'Good.' });
    expect(sent).toHaveLength(script.length > 1 ? 1 : 0);
    model.assertDone();
  });
});

test.each(['TOOL_FAILED', 'CANCELLED'])('a run that ends in %s reports its usage', async (code) => {
  const usage = { input: 10, output: 5 };
  const { engine } = await planningEngine([{ text: plans([step('a', 'stop')]), usage }], OFF);
  const controller = new AbortController();
  await addTool(
    engine,
    'stop',
    () => {
      if (code === 'CANCELLED') controller.abort();
      return fail();
    },
    READS,
  );
  const { error, metadata } = await engine.run('plan it', { signal: controller.signal });
  expect(error.code).toBe(code);
  expect(metadata).toMatchObject({ tokenUsage: { total: 15 }, usageByStep: { planning: usage } });
});

test('a planned run resumes on another engine without planning or acting again', async () => {
  const config = { dataDir: scratchFolder() };
  const ids = { sessionId: 's', requestId: 'r' };
  const first = await planningEngine(
    [plans([step('a', 'send'), step('b', 'wait', { input: { for: '{{a}}' } })])],
    config,
  );
  const waits = await addTool(first.engine, 'wait', hang, READS);
  const stopped = first.engine.run('plan it', ids);
  await expect.poll(() => waits.length).toBe(1);
  await first.engine.dispose();
  await stopped;

  const { engine, sent } = await planningEngine(['Done.', PASS], config);
  const resumed = await addTool(engine, 'wait', () => 'ok', READS);
  expect((await engine.run('plan it', ids)).content).toBe('Done.');
  expect([sent, resumed]).toEqual([[], [{ for: 'receipt-7' }]]);
});
