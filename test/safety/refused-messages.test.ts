import { describe, expect, test } from 'vitest';
import { deferred } from '../../src/util/waiting.js';
import { supervisorOf } from '../paths/internals.js';
import { addTool, callTo, lastText, scriptedEngine, untilAbort } from '../support/engine.js';
import { useDeployments } from '../support/servers.js';

const S = { sessionId: 's' };
const PASSED = { passed: true };
const hang = (_, { signal }) => untilAbort(signal);
const ending = ({ error, content }) => error?.code ?? content;
const said = ({ messages }) => messages.map(({ content }) => content[0].text);

/** An engine whose first run is at its model call until `finish` is called. */
async function busy(script = [], config = {}, context = {}) {
  const reply = deferred();
  const rig = scriptedEngine([(_, call) => Promise.race([reply.promise, hang(_, call)]), ...script], config);
  const first = rig.engine.run('first', { ...S, requestId: 'first', ...context });
  await expect.poll(() => rig.model.requests).toHaveLength(1);
  return { ...rig, first, finish: () => reply.resolve('Finished') };
}

const denyAt = (point) => (engine) => engine.hooks.register(point, () => ({ type: 'deny' }));
const quotas = ({ userId }) => ({ user: { full: { activeRuns: 0 }, slow: { tokensPerMinute: 10 } }[userId] });

test.each([
  ['a policy', 'SAFETY_VIOLATION', {}, (engine) => engine.registerSafetyPolicy(() => ({ passed: false }))],
  [
    'a policy that throws',
    'SAFETY_VIOLATION',
    {},
    (engine) => engine.registerSafetyPolicy(() => JSON.parse('')),
  ],
  ['a hook before the checks', 'HOOK_DENIED', {}, denyAt('beforeSafetyCheck')],
  ['a hook after them', 'HOOK_DENIED', {}, denyAt('afterSafetyCheck')],
  ['its size', 'INPUT_TOO_LARGE', { instructions: 'x'.repeat(2_000) }],
  ['a wrong setting', 'INVALID_INPUT', { scopes: 1 }],
  ['an unknown agent', 'NOT_FOUND', { agent: 'nobody' }],
  ['an unknown provider', 'INVALID_CONFIG', { modelOverride: { provider: 'nobody', model: 'm' } }],
  ['a broken schema', 'INVALID_INPUT', { outputSchema: { $ref: '#/nowhere' } }],
  ['the quota of runs', 'QUOTA_EXCEEDED', { principal: { userId: 'full' } }],
  ['the quota of tokens', 'QUOTA_EXCEEDED', { principal: { userId: 'slow' } }],
  ['its own signal', 'CANCELLED', { signal: AbortSignal.abort() }],
])('a message that is refused by %s leaves the run alone', async (_, code, context, arrange) => {
  const { engine, events, first, finish } = await busy([], { quotas, safety: { maxInputSizeBytes: 1_000 } });
  arrange?.(engine);
  expect(ending(await engine.run('second', { ...S, ...context }))).toBe(code);
  finish();
  expect(ending(await first)).toBe('Finished');
  expect((await engine.sessions.read('s')).turns).toHaveLength(1);
  const count = (wanted) => events.filter(({ type }) => type === wanted).length;
  expect(count('run_end')).toBe(count('run_start'));
});

test('messages are checked once each and kept in order, with what hooks made of them', async () => {
  const { engine, model, first } = await busy(['Last']);
  const [checked, slow] = [[], deferred()];
  engine.registerSafetyPolicy(async ({ content }) => {
    checked.push(content);
    if (content === 'SLOW') await slow.promise;
    return { passed: content !== 'BAD' };
  });
  engine.hooks.register('beforeSafetyCheck', ({ data }) => ({
    type: 'modify',
    patch: { input: { content: data.input.content.toUpperCase() } },
  }));
  const rest = ['slow', 'bad', 'quick', 'bad'].map((text) => engine.run(text, S));
  await expect.poll(() => checked).toEqual(['SLOW']);
  slow.resolve();
  expect((await Promise.all([first, ...rest])).map(ending)).toEqual([
    'SUPERSEDED',
    'SUPERSEDED',
    'SAFETY_VIOLATION',
    'Last',
    'SAFETY_VIOLATION',
  ]);
  expect([checked, said(model.requests[1])]).toEqual([
    ['SLOW', 'BAD', 'QUICK', 'BAD'],
    ['first', 'SLOW', 'QUICK'],
  ]);
});

/** Holds the next message in its policy. */
async function arriving(engine) {
  const [entered, verdict] = [deferred(), deferred()];
  engine.registerSafetyPolicy(() => entered.resolve() ?? verdict.promise);
  const second = engine.run('second', { ...S, requestId: 'second' });
  await entered.promise;
  return { second, verdict };
}

test.each([
  ['ends, in a session that leaves memory at once', () => {}],
  ['ends, and the session is loaded again', (session) => session.distrustMemory()],
])('a message outlasts a run that %s', async (_, meanwhile) => {
  const { engine, model, first, finish } = await busy(['Next'], { sessions: { idleMs: 1 } });
  const { second, verdict } = await arriving(engine);
  const session = (await supervisorOf(engine)).actors.get('s');
  void session.passivate();
  meanwhile(session);
  finish();
  await first;
  const repeat = engine.run('second', { ...S, requestId: 'second' });
  await session.whenLoaded(() => {});
  verdict.resolve(PASSED);
  expect([ending(await second), ending(await repeat)]).toEqual(['Next', 'Next']);
  expect(said(model.requests[1])).toEqual(['first', 'Finished', 'second']);
  await session.gone.promise;
});

test.each([
  ['cancelling it', (engine, finish) => engine.cancel('s', 'second').then(finish), ['Finished', 'CANCELLED']],
  ['cancelling all', (engine) => engine.cancel('s'), ['CANCELLED', 'CANCELLED']],
  ['deleting the session', (engine) => engine.sessions.delete('s'), ['CANCELLED', 'CANCELLED']],
  ['disposing', (engine) => engine.dispose(), ['ENGINE_STOPPED', 'ENGINE_STOPPED']],
])('%s reaches a message that is being checked', async (_, stop, endings) => {
  const { engine, first, finish } = await busy();
  const { second } = await arriving(engine);
  await stop(engine, finish);
  expect([ending(await first), ending(await second)]).toEqual(endings);
});

test('a run that has replaced another still counts toward the quota of runs', async () => {
  const principal = { userId: 'ann' };
  const { engine, model } = scriptedEngine([hang], { quotas: { user: { activeRuns: 1 } } });
  const [checked, slow] = [[], deferred()];
  engine.registerSafetyPolicy(
    ({ content }) => checked.push(content) && (content === 'slow' ? slow.promise : PASSED),
  );
  for (const text of ['slow', 'quick']) void engine.run(text, { ...S, principal });
  await expect.poll(async () => (await supervisorOf(engine)).actors.get('s')?.tickets.size).toBe(2);
  slow.resolve(PASSED);
  await expect.poll(() => model.requests).toHaveLength(1);
  expect(ending(await engine.run('other', { principal }))).toBe('QUOTA_EXCEEDED');
});

describe.each(useDeployments())('$name', ({ name, settings }) => {
  test('a parked run can be answered while a message is checked, and its followers hear nothing of the refusal', async () => {
    const shared = { ...settings(), sessions: { idleMs: 1 } };
    const { engine } = scriptedEngine([callTo('pay'), lastText], shared);
    await addTool(engine, 'pay', () => 'paid', { requiresApproval: true });
    await engine.sessions.send('Pay', { ...S, requestId: 'first' });
    await expect.poll(async () => (await supervisorOf(engine)).actors.size).toBe(0);
    const events = await engine.sessions.follow('s');
    const { second, verdict } = await arriving(engine);
    const [{ chunk }] = await engine.sessions.questions('s');
    expect(await engine.approve(chunk.request)).toBe(true);
    verdict.resolve({ passed: false });
    expect(ending(await second)).toBe('SAFETY_VIOLATION');
    for await (const { requestId, chunk } of events) {
      expect(requestId).toBe('first');
      if (chunk.type === 'done') return expect(chunk.output.content).toBe('paid');
    }
  });

  test.runIf(name !== 'embedded')('a sender on another node is told of the refusal', async () => {
    const shared = settings();
    const { engine, first, finish } = await busy([], shared);
    engine.registerSafetyPolicy(() => ({ passed: false }));
    expect(ending(await scriptedEngine([], shared).engine.run('second', S))).toBe('SAFETY_VIOLATION');
    finish();
    expect(ending(await first)).toBe('Finished');
  });
});
