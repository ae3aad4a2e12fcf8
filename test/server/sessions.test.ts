import { appendFileSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { ServerResponse } from 'node:http';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { PHASES } from '../../src/protocol/chunks.js';
import { runSchema, sessionSchema } from '../../src/server/routes/sessions/schemas.js';
import { deferred } from '../../src/util/waiting.js';
import { PASS, planningEngine, plans, step } from '../plans/script.js';
import { storeFor } from '../store/stores.js';
import {
  addTool,
  callTo,
  lastText,
  recordingLogger,
  scriptedEngine,
  shownText,
  untilAbort,
} from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { useDeployments } from '../support/servers.js';
import { served } from './session-client.js';

const deployments = useDeployments();
const SEND = '/sessions/s/messages';
const HI = { input: 'Hi', requestId: 'r' };
const WRITER = { userId: 'ann', scopes: ['read', 'write'] };
const DELETE = [undefined, { method: 'DELETE' }];
const hang = (_, { signal }) => untilAbort(signal);
const inTwoParts = (gate) => async (_, call) => {
  call.onText('First, ');
  await gate.promise;
  return { text: ['then ', 'the rest'] };
};

async function api(script, config = {}) {
  const rig = scriptedEngine(script, config);
  const as = await served(rig.engine);
  return { ...rig, as, ann: await as() };
}

describe.each(deployments)('$name', ({ settings }) => {
  test('a session is written to, listed, read, forked and deleted, whatever its id', async () => {
    const { ann, model } = await api(['one', 'two'], settings());
    const sessionId = `a/b?*.> ${'語'.repeat(240)}`;
    const path = `/sessions/${encodeURIComponent(sessionId)}`;
    const first = await ann(`${path}/messages`, HI);
    expect(runSchema.parse(first.body)).toMatchObject({
      sessionId,
      state: 'ended',
      output: { content: 'one' },
    });
    expect(await ann(`${path}/messages`, HI)).toEqual(first);
    await ann(`${path}/messages`, { input: [{ type: 'text', text: 'More' }] });
    expect(model.requests).toHaveLength(2);
    expect((await ann(`${path}?limit=1`)).body).toMatchObject({
      userId: 'ann',
      turnCount: 2,
      turns: [{ number: 2 }],
    });
    expect((await ann(`${path}?before=2`)).body.turns).toMatchObject([{ number: 1, requestId: 'r' }]);

    expect((await ann(`${path}/fork`, { at: 1, sessionId: 'copy' })).status).toBe(201);
    expect((await ann('/sessions/copy')).body.turns).toMatchObject([{ output: { content: 'one' } }]);
    const page = (await ann('/sessions?limit=1')).body;
    const rest = page.next ? (await ann(`/sessions?updatedBefore=${page.next}`)).body.sessions : [];
    expect([...page.sessions, ...rest].map((found) => found.sessionId).sort()).toEqual([sessionId, 'copy']);
    expect([(await ann(path, ...DELETE)).status, (await ann(path)).status]).toEqual([200, 404]);
  });

  test("another user's session looks just like one that does not exist", async () => {
    const { engine, as, ann } = await api([callTo('pay')], settings());
    const calls = await addTool(engine, 'pay', () => 'paid', { requiresApproval: true });
    const [approval] = (await (await as({ ...WRITER, orgId: 'acme' }))(SEND, HI)).body.approvals;
    const attempts = (client) =>
      Promise.all([
        ...['', '/events', '/events?requestId=r', '/approvals'].map((path) => client(`/sessions/s${path}`)),
        ...['cancel', 'fork'].map((action) => client(`/sessions/s/${action}`, {})),
        client(`/approvals/${approval.id}`, { action: 'approve' }),
        client('/sessions/s', ...DELETE),
      ]);
    const answers = [];
    for (const stranger of [
      await as({ userId: 'bob', orgId: 'acme' }),
      await as({ userId: 'ann', orgId: 'other' }),
    ]) {
      answers.push(await attempts(stranger));
      expect((await stranger(SEND, { ...HI, stream: true })).status).toBe(404);
      expect((await stranger('/sessions?userId=ann')).body.sessions).toEqual([]);
      expect((await stranger('/approvals')).body.approvals).toEqual([]);
    }
    expect((await (await as({ userId: 'root', uses: ['admin'] }))('/approvals')).body.approvals).toEqual([
      approval,
    ]);
    expect((await (await as({ userId: 'ann', uses: ['tasks'] }))('/sessions')).status).toBe(403);
    await ann('/sessions/s', ...DELETE);
    const missing = await attempts(ann);
    expect(missing.map(({ status }) => status)).toEqual(Array(8).fill(404));
    expect([answers, calls]).toEqual([[missing, missing], []]);
  });

  test('a waiting call is listed, answered once, and shown in the timeline', async () => {
    const { engine, as } = await api([callTo('pay', { sum: 5 }), lastText], settings());
    const calls = await addTool(engine, 'pay', () => 'paid', { requiresApproval: true });
    const ann = await as(WRITER);
    const { status, body } = await ann(SEND, HI);
    expect([status, body]).toMatchObject([
      202,
      { state: 'waiting', approvals: [{ tool: 'pay', input: { sum: 5 } }] },
    ]);
    expect((await ann('/sessions/s/approvals')).body.approvals).toEqual(body.approvals);
    const answer = (decision) => ann(`/approvals/${body.approvals[0].id}`, decision);
    expect((await answer({ action: 'revise', feedback: 'Less' })).status).toBe(400);
    expect((await answer({ action: 'approve' })).body).toEqual({ changed: true });
    expect((await answer({ action: 'reject' })).body).toEqual({ changed: false });
    expect([(await ann(SEND, HI)).body.output.content, calls.length]).toEqual(['paid', 1]);
    const [{ timeline, output }] = sessionSchema.parse((await ann('/sessions/s')).body).turns;
    expect(timeline.entries).toMatchObject([
      { type: 'model-call', provider: 'mock', finishReason: 'tool-calls' },
      { type: 'approval', approved: true, by: { through: 'http', userId: 'ann' } },
      { type: 'tool-call', tool: 'pay', success: true, durationMs: output.metadata.toolCalls[0].durationMs },
      { type: 'model-call', finishReason: 'stop' },
    ]);
    expect(timeline.entries.reduce((sum, { usage }) => sum + (usage?.input ?? 0), 0)).toBe(
      output.metadata.tokenUsage.input,
    );
  });
});

test('a plan is sent back, approved, and shown in the timeline', async () => {
  const answer = { id: 'say', kind: 'answer', description: 'Say', dependsOn: ['b'] };
  const script = [plans([step('a', 'send')]), plans([step('b', 'look'), answer]), 'Seen', PASS];
  const { engine, sent } = await planningEngine([...script, ...script.slice(1)]);
  const ann = await (await served(engine))(WRITER);
  const stream = await ann.events(SEND, { input: 'plan it', planMode: true });
  for (const decision of [{ action: 'revise', feedback: 'Only look' }, { action: 'approve' }]) {
    const { id } = (await stream.until('plan-preview')).at(-1);
    expect((await ann('/approvals')).body.approvals).toMatchObject([{ kind: 'plan', id }]);
    await ann(`/approvals/${id}`, decision);
  }
  expect([(await stream.until()).at(-1).output.content, sent]).toEqual(['Seen', []]);
  await ann(SEND, { input: 'plan again' });
  const [reviewed, unreviewed] = (await ann('/sessions/s')).body.turns.map(({ timeline }) => timeline);
  expect(reviewed.plan.steps).toMatchObject([{ id: 'b' }, { id: 'say' }]);
  expect(unreviewed.plan).toEqual(reviewed.plan);
  expect(unreviewed.phases.map(({ phase }) => phase)).toEqual(PHASES);
  expect(unreviewed.entries.flatMap(({ stepId }) => stepId ?? [])).toEqual(['b', 'say']);
});

test('rights come from the token alone, and bad input is refused before anything is stored', async () => {
  const { engine, ann } = await api([callTo('pay'), 'Refused'], { safety: { maxInputSizeBytes: 1_000 } });
  const calls = await addTool(engine, 'pay', () => 'paid', { sideEffect: 'write', requiresApproval: false });
  const refused = [
    ...[{ userId: 'bob' }, { principal: {} }, { scopes: ['write'] }, { activate: ['x'] }, { agent: 'x' }],
    ...[{ instructions: 'x' }, { history: [] }, { modelOverride: null }, { planMode: false }],
    ...[{ requestId: 'x'.repeat(257) }, { input: ' ' }, { input: 5 }, { input: [{ type: 'image' }] }],
    { input: [{ type: 'file', url: 'files/report' }] },
    { input: [{ type: 'text', text: 'Hi', providerMetadata: {} }] },
  ];
  for (const body of refused)
    expect([body, (await ann(SEND, { ...HI, ...body })).status]).toEqual([body, 400]);
  expect((await ann(`/sessions/${'x'.repeat(257)}/messages`, HI)).status).toBe(400);
  expect((await ann(SEND, { ...HI, stream: true }, { headers: { 'last-event-id': 'x' } })).status).toBe(400);
  expect((await ann(SEND, { input: 'x'.repeat(1_001), stream: true })).status).toBe(413);
  expect((await ann('/sessions')).body.sessions).toEqual([]);
  const { output } = (await ann('/sessions', { ...HI, allowTools: ['pay'] })).body;
  expect([calls, output.metadata.toolCalls.filter(({ success }) => success)]).toEqual([[], []]);
});

test('overload is a 429 before any stream, and a cancel makes room', async () => {
  const { ann } = await api([hang, 'Room'], { sessions: { maxActiveRuns: 1 } });
  expect(await ann(SEND, { ...HI, wait: false })).toMatchObject({ status: 202, body: { state: 'accepted' } });
  const response = await ann.open('/sessions', { ...HI, stream: true });
  expect([response.status, response.headers.get('retry-after'), (await response.json()).error.code]).toEqual([
    429,
    '1',
    'OVERLOADED',
  ]);
  const stream = await ann.events('/sessions/s/events?requestId=r');
  expect((await ann('/sessions/s/cancel', { requestId: 'other' })).body.changed).toBe(false);
  expect((await ann('/sessions/s/cancel', {})).body.changed).toBe(true);
  expect((await stream.until()).at(-1).output.error.code).toBe('CANCELLED');
  expect((await ann('/sessions', HI)).status).toBe(200);
});

test('a dropped stream cancels nothing, and resumes on another node with nothing missed or repeated', async () => {
  const [shared, gate] = [deployments[1].settings(), deferred()];
  const [owner, other] = [await api([inTwoParts(gate)], shared), await api([], shared)];
  const dropped = await owner.ann.events(SEND, HI);
  const before = await dropped.until('delta');
  await dropped.close();
  const { eventId } = before.at(-1);
  const resumed = await other.ann.events('/sessions/s/events?requestId=r', undefined, eventId);
  gate.resolve();
  const rest = await resumed.until();
  expect(before[0]).toMatchObject({ type: 'accepted', sessionId: 's', requestId: 'r' });
  expect(rest.flatMap(({ content }) => content ?? []).slice(0, 2)).toEqual(['then ', 'the rest']);
  expect([...before, ...rest].filter(({ type }) => type === 'phase-enter')).toHaveLength(9);
  expect(rest.at(-1).output.status).toBe('success');
  expect((await (await other.ann.events(SEND, HI, eventId)).until()).slice(1)).toEqual(rest);
  const headers = { 'last-event-id': rest.at(-1).eventId };
  expect((await other.ann.open('/sessions/s/events?requestId=r', undefined, { headers })).status).toBe(204);
});

test('a client that stops reading is not buffered for, and still gets the whole answer', async () => {
  const [gate, piece] = [deferred(), 'x'.repeat(4_000)];
  const flood = async (_, call) => {
    await gate.promise;
    for (let index = 0; index < 6_000; index++) {
      call.onReasoning(piece);
      if (index % 100 === 0) await new Promise(setImmediate);
    }
    return 'The end';
  };
  const { ann, engine } = await api([flood]);
  let backlog = 0;
  const { write } = ServerResponse.prototype;
  const spy = vi.spyOn(ServerResponse.prototype, 'write').mockImplementation(function (...args) {
    backlog = Math.max(backlog, this.writableLength);
    return write.apply(this, args);
  });
  onTestFinished(() => spy.mockRestore());
  const stream = await ann.events(SEND, HI);
  gate.resolve();
  await engine.run('Hi', { sessionId: 's', requestId: 'r' });
  const events = await stream.until();
  expect([events.filter(({ content }) => content === piece).length, shownText(events)]).toEqual([
    6_000,
    'The end',
  ]);
  expect(backlog).toBeLessThan(256 * 1024);
});

test('a stream says why it ends when its token is revoked or the server stops', async () => {
  const { engine, as, ann } = await api(['one']);
  await ann(SEND, HI);
  const [staying, admin] = [
    await (await as()).events('/sessions/s/events'),
    await as({ service: true, uses: ['admin'] }),
  ];
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const revoked = await ann.events('/sessions/s/events');
  await admin('/tokens/revoke', { token: ann.token });
  vi.advanceTimersByTime(15_000);
  expect(await revoked.until()).toMatchObject([{ type: 'disconnect', error: { code: 'UNAUTHORIZED' } }]);
  vi.useRealTimers();
  const farewell = staying.until('disconnect');
  await engine.dispose();
  expect(await farewell).toMatchObject([{ error: { code: 'ENGINE_STOPPED', retryable: true } }]);
});

test('a damaged session does not hide the approvals of the others', async () => {
  const dataDir = scratchFolder();
  const { engine, as } = await api(['one', callTo('pay')], { dataDir });
  await addTool(engine, 'pay', () => 'paid', { requiresApproval: true });
  const ann = await as(WRITER);
  await ann('/sessions/damaged/messages', HI);
  appendFileSync(join(dataDir, 'sessions/damaged.jsonl'), 'oops\n');
  await ann(SEND, HI);
  expect((await ann('/approvals')).body.approvals).toMatchObject([{ sessionId: 's', tool: 'pay' }]);
});

const TROUBLES = {
  'a damaged line': [500, (path) => appendFileSync(path, 'oops\n')],
  'a damaged first line': [404, (path) => writeFileSync(path, 'oops\n')],
  'a newer format': [404, (path) => writeFileSync(path, '{"version":99}\n')],
  'a lock of another process': [409, async (_, dataDir) => (await storeFor({ dataDir })).journals.open('s')],
};

test.for(Object.keys(TROUBLES))(
  'a session with %s is unknown to strangers, and only an admin is told the details',
  async (name) => {
    const [ownersStatus, spoil] = TROUBLES[name];
    const dataDir = scratchFolder();
    const before = scriptedEngine(['one'], { dataDir }).engine;
    await before.run('Hi', { sessionId: 's', principal: { userId: 'ann' } });
    await before.dispose();
    await spoil(join(dataDir, 'sessions/s.jsonl'), dataDir);
    const logger = recordingLogger();
    const { as, ann } = await api(['two'], { dataDir, logger, logLevel: 'warn' });
    const [bob, admin] = [await as({ userId: 'bob' }), await as({ userId: 'root', uses: ['admin'] })];

    const attempts = () =>
      Promise.all([
        ...['', '/events', '/approvals'].map((path) => bob(`/sessions/s${path}`)),
        ...['cancel', 'fork'].map((action) => bob(`/sessions/s/${action}`, {})),
        bob('/approvals/s.run.key', { action: 'approve' }),
        bob('/sessions/s', ...DELETE),
      ]);
    const answers = await attempts();
    expect((await bob(SEND, HI)).status).toBe(404);
    await bob('/sessions/own/messages', HI);
    expect((await bob('/sessions/own/fork', { sessionId: 's' })).status).toBe(400);

    const details = ownersStatus === 409 ? `process ${process.pid}` : dataDir;
    const { status, body } = await ann(SEND, HI);
    expect([status, JSON.stringify(body).includes(details)]).toEqual([ownersStatus, false]);
    expect(logger.lines.map(({ meta }) => meta.err?.message).join()).toContain(details);
    expect((await admin(SEND, HI)).body.error.message).toContain(details);
    rmSync(join(dataDir, 'sessions'), { recursive: true });
    expect(answers).toEqual(await attempts());
  },
);

test("a run that the disk fails tells its user nothing of the server's files", async () => {
  const dataDir = scratchFolder();
  const path = join(dataDir, 'sessions/s.jsonl');
  const spoil = () => {
    rmSync(path);
    mkdirSync(path);
    return 'Lost';
  };
  const { ann } = await api([spoil, spoil], { dataDir });
  const events = await (await ann.events(SEND, HI)).until();
  rmSync(path, { recursive: true });
  const { output } = (await ann(SEND, HI)).body;
  expect([events.at(-2), events.at(-1).output, output]).toMatchObject(
    Array(3).fill({ error: { code: 'STORE_UNAVAILABLE' } }),
  );
  expect(JSON.stringify([events, output])).not.toContain(dataDir);
});

test('a token is revoked however it was pasted', async () => {
  const { engine, as } = await api([]);
  for (const paste of [(token) => ` ${token}\n`, (token) => `Bearer ${token}`]) {
    const client = await as();
    await engine.revokeToken(paste(client.token));
    expect((await client('/sessions')).status).toBe(401);
  }
});

test('a fork was last used no earlier than it was made', async () => {
  const { engine, ann } = await api(['one']);
  await ann(SEND, HI);
  const { updatedAt } = (await ann('/sessions/s')).body;
  await expect.poll(() => Date.now()).toBeGreaterThan(updatedAt);
  await ann('/sessions/s/fork', { sessionId: 'copy' });
  for (const copy of [(await ann('/sessions/copy')).body, await engine.sessions.read('copy')])
    expect(copy.updatedAt).toBe(copy.createdAt);
});
