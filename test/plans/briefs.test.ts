import { describe, expect, test } from 'vitest';
import { allText, prose, sizeOf } from '../context/rig.js';
import { addTool, callTo, lastText } from '../support/engine.js';
import { PASS, planningEngine, plans, READS, step, verdict } from './script.js';

const SMALL = { memory: { contextTokenLimit: 8_000 }, budget: { maxTokens: 1_000_000 } };
const reads = (count) => Array.from({ length: count }, (_, n) => step(`s${n}`, 'read', { input: { n } }));
const answer = (prompt) => ({ id: 'say', kind: 'answer', description: 'Reply', prompt });
const scattered = (first, range) =>
  Array.from({ length: 6_000 }, (_, n) => String.fromCodePoint(first + ((n * n * 31 + n) % range))).join('');

describe('in a small window', () => {
  test.each([
    ['Chinese', scattered(0x4e00, 20_011), undefined],
    ['dense', scattered(33, 89), undefined],
    ['quoted', prose(3_000), '{{s0}} {{s1}} {{s2}} {{s3}} {{s4}}'],
    ['picked', JSON.stringify({ all: prose(12_000) }), '{{s0.all}}'],
  ])('%s results are cut to fit, for the answer and for the judge', async (_, result, prompt) => {
    const { engine, model } = await planningEngine(
      [plans([...reads(8), answer(prompt)]), 'Done.', PASS],
      SMALL,
    );
    await addTool(engine, 'read', () => result, READS);
    expect(await engine.run('plan it')).toMatchObject({ status: 'success', content: 'Done.' });
    expect(Math.max(...model.requests.map(sizeOf))).toBeLessThan(7_200);
    expect(allText(model.requests[1])).toMatch(/^plan it.*<step id="s/s);
    model.assertDone();
  });

  test('the planner hears of every call before make-plan, however much they gave', async () => {
    const toolCalls = Array.from({ length: 24 }, (_, n) => ({ name: 'read', input: { n } }));
    const { engine, model, payloads } = await planningEngine(
      [
        { toolCalls: [...toolCalls, { name: 'send', input: { text: prose(9_000) } }, { name: 'make-plan' }] },
        plans([step('a', 'look')]),
        'Done.',
        PASS,
      ],
      SMALL,
    );
    await addTool(engine, 'read', () => 'It is there.', READS);
    expect((await engine.run('Go')).content).toBe('Done.');
    expect(allText(model.requests[1]).match(/Called read/g)).toHaveLength(24);
    expect(payloads('warning')).toEqual([]);
  });

  test("a tool's long error is clipped as a result is, and so still reaches the model", async () => {
    const { engine, model } = await planningEngine([callTo('read'), 'Done.'], SMALL);
    await addTool(engine, 'read', () =>
      Promise.reject(new Error(`No such row ${scattered(0x4e00, 20_011)}`)),
    );
    expect((await engine.run('Go')).content).toBe('Done.');
    expect(model.requests[1].messages.at(-1).isError).toBe(true);
    expect(lastText(model.requests[1])).toMatch(/^Error: No such row.*characters left out/s);
  });

  test("the user's own request is never cut", async () => {
    const { engine } = await planningEngine([], SMALL);
    expect((await engine.run(`plan ${prose(9_000)}`)).error.code).toBe('CONTEXT_TOO_LARGE');
  });
});

test('a result that a prompt quotes is shown once', async () => {
  const { engine, model } = await planningEngine([
    plans([step('a', 'send'), answer('Say {{a}}')]),
    'Done.',
    PASS,
  ]);
  await engine.run('plan it');
  expect(allText(model.requests[1]).match(/receipt-7/g)).toHaveLength(1);
});

test('the judge hears of earlier turns, earlier plans and what the reviewer changed', async () => {
  const { engine, model } = await planningEngine([
    'Noted.',
    plans([step('a', 'look')]),
    plans([step('a', 'send')]),
    'Draft.',
    verdict('planning_issue', 'thin'),
    plans([step('b', 'look')]),
    'Done.',
    PASS,
  ]);
  const reviews = [{ action: 'revise', feedback: 'Leave out Berlin' }];
  engine.onPlanReview(() => reviews.shift() ?? { action: 'approve' });
  await engine.run('My cities are Oslo and Berlin', { sessionId: 's' });
  expect((await engine.run('Do it for them', { sessionId: 's', planMode: true })).status).toBe('success');
  for (const fact of ['Oslo', 'Leave out Berlin', 'receipt-7'])
    expect(allText(model.requests.at(-1))).toContain(fact);
});

test("the planner and the judge get the caller's instructions and a hook's enrichment", async () => {
  const { engine, model } = await planningEngine([plans([step('a', 'look')]), 'Done.', PASS]);
  engine.hooks.register('beforePlanning', () => ({ type: 'enrich', data: { customer: 'c-19' } }));
  await engine.run('plan it', { instructions: 'Never send anything.' });
  expect(model.requests.map(({ system }) => /Never send anything.*c-19/s.test(system))).toEqual([
    true,
    true,
    true,
  ]);
});

test('a request with an image is planned by the model that can see it', async () => {
  const route = (model) => ({ provider: 'mock', model });
  const { engine, model } = await planningEngine([plans([step('a', 'look')]), 'Done.', PASS], {
    models: { capabilityMapping: { 'high-reasoning': route('blind'), vision: route('seeing') } },
  });
  await engine.run({
    content: [
      { type: 'text', text: 'plan it' },
      { type: 'image', data: 'AAAA' },
    ],
  });
  expect(model.requests.map((request) => request.model)).toEqual(['seeing', 'seeing', 'blind']);
});

test.each([
  ['{{a.rows[1].名前}}', {}, 'Ana'],
  ['{{ a["first name"] }}', {}, 'Bo'],
  ["Hi {{a['rows'][1]['名前']}}", {}, 'Hi Ana'],
  ['{{zip}}', { type: ['string', 'null'] }, '10115'],
  ['{{zip}}', { anyOf: [{ type: 'string' }, { type: 'null' }] }, '10115'],
  ['{{zip}}', { type: ['string', 'number'] }, 10115],
])('the argument %s, with the schema %j, is %j', async (value, schema, expected) => {
  const data = { rows: [{}, { 名前: 'Ana' }], 'first name': 'Bo' };
  const steps = [
    step('use', 'use', { input: { value } }),
    step('a', 'look', { input: data }),
    step('zip', 'zip'),
  ];
  const { engine } = await planningEngine([plans(steps), 'Done.', PASS]);
  await addTool(engine, 'zip', () => '10115', READS);
  const used = await addTool(engine, 'use', () => 'ok', {
    inputSchema: { type: 'object', properties: { value: schema } },
  });
  await engine.run('plan it');
  expect(used).toEqual([{ value: expected }]);
});

test('a text that the output limit cut short is not handed to a tool', async () => {
  const draft = { id: 'draft', kind: 'answer', description: 'Draft it' };
  const { engine, sent, payloads } = await planningEngine(
    [
      plans([draft, step('b', 'send', { input: { text: '{{draft}}' } })]),
      { text: 'Dear', finishReason: 'length' },
    ],
    { validation: { mode: 'off' } },
  );
  expect((await engine.run('plan it')).status).toBe('partial');
  expect(sent).toEqual([]);
  expect(payloads('validation')[0].reason).toContain('output limit');
});

test("a planner's numbers, nulls and usual synonyms need no repair, and lose nothing", async () => {
  const { engine, looked, payloads } = await planningEngine([
    plans([
      step(1, 'look', { arguments: { n: 1 }, dependsOn: null, why: 'First' }),
      step(2, 'look', { args: { n: 2 }, depends_on: [1], timeoutMs: null }),
    ]),
    'Done.',
    PASS,
  ]);
  expect((await engine.run('plan it')).content).toBe('Done.');
  expect(looked).toEqual([{ n: 1 }, { n: 2 }]);
  expect(payloads('plan')[0].plan.steps[1].dependsOn).toEqual(['1']);
});

test.each([
  ['a bare list of steps', JSON.stringify([step('a', 'send')])],
  ['a malformed runner-up', plans([step('a', 'send')], [{ id: 'x' }])],
])('%s needs no repair, nor do the nulls of a judge', async (_, reply) => {
  const { engine, sent } = await planningEngine([reply, 'Done.', verdict('pass', null, null)]);
  expect([(await engine.run('plan it')).content, sent]).toEqual(['Done.', [{}]]);
});

test('a model that asked for a plan in vain is told to do the work itself', async () => {
  const { engine } = await planningEngine([callTo('make-plan'), 'No JSON', 'None still', lastText]);
  expect((await engine.run('Go')).content).toContain('Do the work yourself');
});

test("a misspelt key in a template's step is refused", async () => {
  const templates = [{ name: 't', match: 'x', steps: [step('a', 'look', { dependOn: ['b'] })] }];
  await expect(planningEngine([], { planning: { templates } })).rejects.toThrow(/dependOn.*dependsOn/s);
});
