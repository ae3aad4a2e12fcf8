import { describe, expect, test } from 'vitest';
import { callTo, collect, scriptedEngine, shownText } from '../support/engine.js';
import { PASS, planningEngine, plans, promptOf, step, verdict } from './script.js';

const ONE = plans([step('a', 'send')]);

describe('planning', () => {
  test('make-plan hands over, and the next turn sees the answer', async () => {
    const { engine, model, sent } = await planningEngine([
      callTo('send'),
      { text: 'Let me plan.', ...callTo('make-plan', { goal: 'the goal' }) },
      ONE,
      'Sent.',
      PASS,
      'Yes.',
    ]);
    const chunks = await collect(engine.runStream('Send it', { sessionId: 's' }));
    expect(shownText(chunks)).toBe('Sent.');
    expect(promptOf(model.requests[2])).toMatch(/receipt-7.*the goal/);
    expect(sent).toHaveLength(1);
    await engine.run('Did you?', { sessionId: 's' });
    expect(model.requests[5].messages.slice(-2)).toMatchObject([
      { role: 'assistant', content: [{ text: 'Sent.' }] },
      { role: 'user', content: [{ text: 'Did you?' }] },
    ]);
  });

  test('a planned turn leaves its request and answer in the history', async () => {
    const { engine, model } = await planningEngine([ONE, 'Sent.', PASS, 'Yes.']);
    await engine.run('plan it', { sessionId: 's' });
    await engine.run('Did you?', { sessionId: 's' });
    expect(model.requests[3].messages.map(({ content }) => content[0].text)).toEqual([
      'plan it',
      'Sent.',
      'Did you?',
    ]);
  });

  test('a template needs no planner, and steps use earlier results', async () => {
    const steps = [
      step('b', 'send', { input: { n: '{{a.list.1}}', text: 'Re: {{a.q}} {{other}}' } }),
      step('a', 'look', { input: { q: '{{request}}', list: [1, 2] } }),
    ];
    const { engine, sent } = await planningEngine(['Done.', PASS], {
      planning: { templates: [{ name: 't', match: '^report', steps }] },
    });
    expect(await engine.run('Report {{b}}')).toMatchObject({ status: 'success', content: 'Done.' });
    expect(sent).toEqual([{ n: 2, text: 'Re: Report {{b}} {{other}}' }]);
  });

  test('an agent step gets the results that it depends on', async () => {
    const task = {
      id: 'c',
      kind: 'agent',
      agent: 'critic',
      task: 'Read {{ab}}',
      description: 'Review',
      dependsOn: ['a'],
    };
    const { engine, model } = await planningEngine([
      plans([step('a', 'send'), step('ab', 'look', { input: { q: 'figures' } }), task]),
      'Fine.',
      'Done.',
      PASS,
    ]);
    await engine.registry.register({
      kind: 'agent',
      name: 'critic',
      description: 'Reviews',
      instructions: 'Review.',
    });
    expect((await engine.run('plan it')).status).toBe('success');
    expect(promptOf(model.requests[1])).toMatch(/figures.*receipt-7/);
  });

  test('ranked plans are tried in order, with one planner call', async () => {
    const { engine, model, looked } = await planningEngine([
      plans(
        [step('a', 'missing')],
        [step('a', 'look', { input: { n: 2 } })],
        [step('a', 'look', { input: { n: 3 } })],
      ),
      'Second.',
      verdict('planning_issue', 'thin'),
      'Third.',
      PASS,
    ]);
    expect((await engine.run('plan it')).content).toBe('Third.');
    expect(looked).toEqual([{ n: 2 }, { n: 3 }]);
    model.assertDone();
  });

  test.each([
    [
      'cycle a -> b -> a',
      [step('a', 'look', { dependsOn: ['b'] }), step('b', 'look', { input: { q: '{{a}}' } })],
    ],
    ['unknown step "ghost"', [step('a', 'look', { dependsOn: ['ghost'] })]],
    ['two steps have the id "a"', [step('a', 'look'), step('a', 'look')]],
    ['tool "missing"', [step('a', 'missing')]],
  ])('an invalid plan is named and never run: %s', async (problem, steps) => {
    const { engine, model, looked } = await planningEngine(Array(4).fill(plans(steps)));
    const { error } = await engine.run('plan it');
    expect(error).toMatchObject({ code: 'INVALID_PLAN', message: expect.stringContaining(problem) });
    expect(model.requests[1].messages.at(-1).content[0].text).toContain(problem);
    expect(looked).toEqual([]);
    model.assertDone();
  });

  test('malformed JSON is repaired once', async () => {
    const { engine, sent } = await planningEngine(['{"plans":', ONE, 'Sent.', 'hm', PASS]);
    expect((await engine.run('plan it')).content).toBe('Sent.');
    expect(sent).toHaveLength(1);
  });

  test('then the tool loop takes over, and hears what has been done', async () => {
    const { engine, model, sent } = await planningEngine([
      ONE,
      'Bad.',
      verdict('planning_issue', 'thin'),
      'no',
      '{"plans":[]}',
      callTo('send'),
      'Good.',
    ]);
    expect(await engine.run('plan it')).toMatchObject({ status: 'success', content: 'Good.' });
    expect(promptOf(model.requests[5])).toContain('receipt-7');
    expect(sent).toHaveLength(1);
  });

  test('with no tools, a complex request is answered directly and says so', async () => {
    const { engine, model } = scriptedEngine(['I cannot.'], {
      intent: { additionalComplexPatterns: ['^plan'] },
    });
    expect((await engine.run('plan it')).steps).toMatchObject([{ status: 'completed' }]);
    expect(model.requests[0].system).toContain('none is available');
  });
});

describe('plan mode', () => {
  const planMode = { runtime: { planMode: true } };

  describe.each(['handler', 'chunk'])('by %s', (way) => {
    async function review(engine, reviews) {
      if (way === 'handler') engine.onPlanReview(() => reviews.shift());
      for await (const chunk of engine.runStream('Send it')) {
        if (chunk.type === 'plan-preview' && way === 'chunk')
          await engine.reviewPlan(chunk.id, reviews.shift());
        if (chunk.type === 'done') return chunk.output;
      }
    }
    const revise = (feedback) => ({ action: 'revise', feedback });

    test('revisions add up, and only the approved plan runs', async () => {
      const last = plans([step('a', 'send', { input: { to: 'Bo' } })]);
      const { engine, model, sent } = await planningEngine([ONE, ONE, last, 'Sent.', PASS], planMode);
      expect((await review(engine, [revise('to Bo'), revise('briefly'), { action: 'approve' }])).status).toBe(
        'success',
      );
      expect(promptOf(model.requests[2])).toMatch(/to Bo.*briefly/);
      expect(sent).toEqual([{ to: 'Bo' }]);
    });

    test.each([
      ['a rejection', [{ action: 'reject' }]],
      ['a sixth revision', Array(6).fill(revise('again'))],
    ])('%s ends the run', async (_, reviews) => {
      const { engine, model, sent } = await planningEngine(
        reviews.map(() => ONE),
        planMode,
      );
      expect((await review(engine, [...reviews])).error.code).toBe('PLAN_REJECTED');
      expect(sent).toEqual([]);
      model.assertDone();
    });

    test('a new plan is reviewed again, and its rejection owns up to what was done', async () => {
      const { engine, looked } = await planningEngine(
        [ONE, 'Sent.', verdict('planning_issue', 'thin'), plans([step('b', 'look')])],
        planMode,
      );
      const { content } = await review(engine, [{ action: 'approve' }, { action: 'reject' }]);
      expect(content).toMatch(/Do a: done\n- Do b: not done.*nothing more was done/s);
      expect(looked).toEqual([]);
    });
  });

  test('with nobody to ask, the plan is the output', async () => {
    const { engine, sent } = await planningEngine([ONE], planMode);
    expect(await engine.run('Send it')).toMatchObject({
      status: 'partial',
      content: expect.stringContaining('1. Do a'),
    });
    expect(sent).toEqual([]);
  });
});
