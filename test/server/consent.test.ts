import { describe, expect, test } from 'vitest';
import { deferred } from '../../src/util/waiting.js';
import { supervisorOf } from '../paths/internals.js';
import { PASS, planningEngine, plans, SENDS, step } from '../plans/script.js';
import { journalIn } from '../recovery/journal.js';
import { addTool, callTo, lastText } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { useDeployments } from '../support/servers.js';
import { served } from './session-client.js';

const deployments = useDeployments();
const IDS = { sessionId: 's', requestId: 'r' };
const ANN = { userId: 'ann', orgId: 'acme' };
const [APPROVE, REJECT] = [{ action: 'approve' }, { action: 'reject' }];
const REVISE = { action: 'revise', feedback: 'Less' };
const never = () => new Promise(() => {});

async function node(script, config = {}, scopes = ['money']) {
  const { engine } = await planningEngine(script, config);
  const paid = await addTool(engine, 'pay', () => 'paid', { ...SENDS, requiresApproval: true, scopes });
  const as = await served(engine);
  return { engine, paid, as, ann: await as({ ...ANN, scopes: ['*'] }) };
}

async function pending(client, count = 1) {
  const list = async () => (await client('/sessions/s/approvals')).body.approvals;
  await expect.poll(list).toHaveLength(count);
  return list();
}

const decide = async (client, { id }, decision) => (await client(`/approvals/${id}`, decision)).status;

test("a user decides neither the handler's question nor one that waits its turn, and an admin does", async () => {
  const calls = [1, 2].map((n) => ({ name: 'pay', input: { n } }));
  const { engine, paid, as, ann } = await node([{ toolCalls: calls }, 'Done']);
  const verdict = deferred();
  engine.onApproval(() => verdict.promise);
  await engine.sessions.send('Pay', { ...IDS, principal: ANN });
  const questions = await pending(ann, 2);
  for (const question of questions)
    for (const decision of [APPROVE, REJECT]) expect(await decide(ann, question, decision)).toBe(403);
  expect(await decide(await as({ userId: 'root', uses: ['admin', 'sessions'] }), questions[1], APPROVE)).toBe(
    200,
  );
  verdict.resolve(false);
  await engine.run('Pay', { ...IDS, principal: ANN });
  expect(paid).toEqual([questions[1].input]);
});

test("a plan's handler keeps its review, and leaves calls to the user", async () => {
  const { engine, paid, ann } = await node([plans([step('a', 'pay')]), 'Done', PASS]);
  const review = deferred();
  engine.onPlanReview(() => review.promise);
  await ann('/sessions/s/messages', { input: 'Pay', planMode: true, wait: false });
  const [plan] = await pending(ann);
  for (const decision of [APPROVE, REJECT, REVISE]) expect(await decide(ann, plan, decision)).toBe(403);
  review.resolve(APPROVE);
  await expect.poll(async () => (await pending(ann))[0].kind).toBe('tool');
  expect(await decide(ann, (await pending(ann))[0], APPROVE)).toBe(200);
  await expect.poll(() => paid).toHaveLength(1);
});

test('a node with no handler does not let the user answer for another, nor once it has taken the run over', async () => {
  const shared = deployments[1].settings();
  const [owner, other] = [await node([callTo('pay')], shared), await node(['Done'], shared)];
  owner.engine.onApproval(never);
  await owner.engine.sessions.send('Pay', { ...IDS, principal: ANN });
  const [question] = await pending(other.ann);
  expect(await decide(other.ann, question, APPROVE)).toBe(403);
  await owner.engine.dispose();
  expect([await decide(other.ann, question, APPROVE), other.paid]).toEqual([403, []]);
  expect(await other.engine.approve(question)).toBe(true);
  await expect.poll(() => other.paid).toHaveLength(1);
});

describe.each(deployments)('$name', ({ settings }) => {
  async function parked() {
    const shared = { ...settings(), sessions: { idleMs: 1 } };
    const { engine, ann } = await node([callTo('pay')], shared);
    await engine.sessions.send('Pay', { ...IDS, principal: ANN });
    const [question] = await pending(ann);
    await expect.poll(async () => (await supervisorOf(engine)).actors.size).toBe(0);
    await engine.dispose();
    return { shared, question };
  }

  test('a handler that a deploy brings gets the question that had waited for the user', async () => {
    const { shared, question } = await parked();
    const { engine, paid, ann } = await node([lastText], shared);
    engine.onApproval(() => ({ approved: false, reason: 'Too much' }));
    expect(await decide(ann, question, APPROVE)).toBe(403);
    const content = async () => (await engine.sessions.read('s')).turns[0].output?.content;
    await expect.poll(content).toContain('Too much');
    expect(paid).toEqual([]);
  });

  test('to approve takes the scopes that the call had, and those that it has now', async () => {
    const { shared, question } = await parked();
    const { paid, as } = await node(['Done'], shared, ['treasury']);
    for (const scopes of [[], ['write'], ['money'], ['treasury']])
      expect(await decide(await as({ ...ANN, scopes }), question, APPROVE)).toBe(403);
    expect(await decide(await as({ orgId: 'acme', scopes: ['money', 'treasury'] }), question, APPROVE)).toBe(
      200,
    );
    await expect.poll(() => paid).toHaveLength(1);
  });
});

test.each([
  ['a call', [callTo('pay'), 'Done'], {}],
  ['a plan', [plans([step('a', 'look'), step('b', 'pay')])], { planMode: true }],
  [
    'a plan that leaves the tools to a model',
    ['No plan', 'No plan'],
    { planMode: true, allowTools: ['pay'] },
  ],
])('a token that lacks the scopes of %s can only reject it', async (_, script, context) => {
  const { engine, paid, as } = await node(script);
  const reader = await as({ ...ANN, scopes: ['read'] });
  await engine.sessions.send('Pay', { ...IDS, ...context, principal: ANN });
  const [question] = await pending(reader);
  expect(await reader(`/approvals/${question.id}`, APPROVE)).toMatchObject({
    status: 403,
    body: { error: { message: expect.stringContaining('"money"') } },
  });
  expect([await decide(reader, question, REJECT), paid]).toEqual([200, []]);
});

test('every question names its principal, and only handlers get more than the ids', async () => {
  const dataDir = scratchFolder();
  const { engine, ann } = await node([plans([step('a', 'pay')]), 'Done', PASS], { dataDir });
  const principal = { ...ANN, role: 'clerk' };
  const [handled, listed, streamed] = [[], [], []];
  const note = (answer) => async (request) => {
    handled.push(request.principal);
    listed.push((await pending(ann))[0].principal);
    return answer;
  };
  engine.onPlanReview(note(APPROVE));
  engine.onApproval(note(true));
  const isQuestion = ({ type }) => type === 'approval-request' || type === 'plan-preview';
  const principalIn = (chunk) => (chunk.request ?? chunk).principal;
  for await (const chunk of engine.runStream('Pay', { ...IDS, principal, planMode: true }))
    if (isQuestion(chunk)) streamed.push(principalIn(chunk));
  const stored = journalIn(dataDir).flatMap(({ type, input }) =>
    type === 'approval-start' ? principalIn(input) : [],
  );
  expect(handled).toEqual([principal, principal]);
  expect([listed, streamed, stored]).toEqual(Array(3).fill([ANN, ANN]));
});
