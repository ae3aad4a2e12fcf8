import { GanglionError, maskedId } from 'ganglion';
import { Neuron } from 'ganglion/neuron';
import { expect, onTestFinished, test } from 'vitest';
import { Masker } from '../../src/observe/mask.js';
import { addTool, callTo, scriptedEngine, testEngine } from '../support/engine.js';

const many = (make) => Array.from({ length: 110 }, (_, index) => make(index));
const callingAll = (names) => ({ toolCalls: names.map((name) => ({ name, input: {} })) });

test('audit records keep principals apart, and hold no e-mail address', async () => {
  const principals = [
    { userId: 'ann@example.com', orgId: 'acme' },
    { userId: 'bob@example.com', orgId: 'acme' },
    { userId: 'ann@example.com', orgId: 'it@one.example' },
    { userId: 'ann@example.com', orgId: 'it@two.example' },
    { userId: maskedId('ann@example.com'), orgId: 'acme' },
    { userId: '+14155550132' },
  ];
  const { engine, events } = scriptedEngine(principals.map(() => 'Hello'));
  for (const principal of principals) await engine.run('Hi', { principal });
  const owners = events.flatMap(({ type, payload }) =>
    type === 'audit' ? { userId: payload.user_id, orgId: payload.organization_id } : [],
  );
  expect(owners).toEqual(
    principals.map(({ userId, orgId }) => ({ userId: maskedId(userId), orgId: orgId && maskedId(orgId) })),
  );
  expect(new Set(owners.map((owner) => JSON.stringify(owner))).size).toBe(principals.length);
  expect(owners[0].orgId).toBe('acme');
  expect(JSON.stringify(events)).not.toContain('@');
});

test('other events and log lines name a user by the same pseudonym', () => {
  const [id, pseudonym] = ['ann@example.com', maskedId('ann@example.com')];
  expect(new Masker().fields({ by: { userId: id }, onBehalfOf: id, to: id })).toEqual({
    by: { userId: pseudonym },
    onBehalfOf: pseudonym,
    to: '[email]',
  });
});

test("neither users' neurons nor made-up names take the labels of real tools", async () => {
  const own = many((index) => `user/ann/ann-${index}`);
  const guests = many((index) => `guest/t${index}`);
  const { engine } = scriptedEngine([
    callingAll(many((index) => `junk${index}`)),
    ...[callingAll(own), 'Done.', callingAll(guests), 'Done.', callTo('real'), 'Done.'],
  ]);
  await addTool(engine, 'real', () => 1);
  const token = await engine.issueToken({ userId: 'ann', allow: ['guest/*'] });
  const neuron = new Neuron({ neuronId: 'n', transport: engine.neuronTransport({ auth: () => token }) });
  for (const type of [...own, ...guests])
    neuron.handle({ type, description: 'A job', scope: { onBehalfOf: 'ann' }, concurrency: 1 }, () => 1);
  onTestFinished(() => neuron.stop({ drain: false }));
  await neuron.start();
  await engine.metrics();
  const principal = { userId: 'ann' };
  // With no budget left, a call is refused before its name is looked up.
  await engine.run('Junk', { principal, budget: { maxToolCalls: 1 } });
  for (const input of ['Own', 'Guests', 'Real']) await engine.run(input, { principal });
  const text = await engine.metrics();
  expect(text).toContain('tool_calls_total{tool="user/*",outcome="success"} 110');
  expect(text).toContain('tool_calls_total{tool="other",outcome="success"} 10');
  expect(text).toContain('tool_calls_total{tool="real",outcome="success"} 1');
  expect(text).not.toMatch(/\bann\b|junk/);
});

test('models that callers name do not take the label of the configured one', async () => {
  const chat = async ({ model }) => {
    if (model.startsWith('junk')) throw new GanglionError('INVALID_INPUT', 'No such model.');
    const message = { role: 'assistant', content: [{ type: 'text', text: 'Hello' }] };
    return { message, finishReason: 'stop', usage: { input: 1, output: 1 } };
  };
  const engine = testEngine({ providers: { own: { id: 'own', defaultModel: 'usual', chat } } });
  await engine.metrics();
  for (const start of ['junk', 'any'])
    await Promise.all(many((index) => engine.run('Hi', { modelOverride: { model: `${start}${index}` } })));
  await engine.run('Hi');
  const text = await engine.metrics();
  for (const line of [
    '"unknown",outcome="error"} 110',
    '"other",outcome="success"} 10',
    '"usual",outcome="success"} 1',
  ])
    expect(text).toContain(`model_calls_total{provider="own",model=${line}\n`);
});
