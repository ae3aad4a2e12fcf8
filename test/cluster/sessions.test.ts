import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { deferred } from '../../src/util/waiting.js';
import { supervisorOf } from '../paths/internals.js';
import { storeFor } from '../store/stores.js';
import {
  addTool,
  callTo,
  collect,
  lastText,
  scriptedEngine,
  shownText,
  testNeuron,
  untilAbort,
} from '../support/engine.js';
import { useDeployments } from '../support/servers.js';

const deployments = useDeployments();
const cluster = deployments[1].settings;
const IDS = { sessionId: 's', requestId: 'r' };
const hang = (_, { signal }) => untilAbort(signal);

/** A reply that streams its first words, and the rest once `gate` resolves. */
function inTwoParts(gate) {
  return async (_, call) => {
    call.onText('First, ');
    await gate.promise;
    return { text: ['then ', 'the rest'] };
  };
}

async function readUntil(events, stop) {
  const seen = [];
  for await (const event of events) if (seen.push(event) && stop(event.chunk)) break;
  return seen;
}

const chunksOf = (events) => events.map(({ chunk }) => chunk);

describe('with two nodes', () => {
  test("a request sent to either runs on the session's owner, and streams back", async () => {
    const shared = cluster();
    const [owner, other] = [
      scriptedEngine(['one', { text: ['t', 'wo'] }], shared),
      scriptedEngine([], shared),
    ];
    await owner.engine.run('Hi', { sessionId: 's' });
    const chunks = await collect(other.engine.runStream('Again', { sessionId: 's' }));
    expect([shownText(chunks), chunks.at(-1).output.status]).toEqual(['two', 'success']);
    expect(owner.model.requests[1].messages).toHaveLength(3);
  });

  test('the last message wins, and a cancel reaches the owner', async () => {
    const shared = cluster();
    const [owner, other] = [scriptedEngine([hang, hang], shared), scriptedEngine([], shared)];
    const first = owner.engine.run('One', { sessionId: 's' });
    await expect.poll(() => owner.model.requests).toHaveLength(1);
    const second = other.engine.run('Two', { sessionId: 's' });
    await expect.poll(() => owner.model.requests).toHaveLength(2);
    expect(await other.engine.cancel('s')).toBe(true);
    expect([(await first).error.code, (await second).error.code]).toEqual(['SUPERSEDED', 'CANCELLED']);
  });

  test('a follower resumes on another node from its last event, missing and repeating nothing', async () => {
    const shared = cluster();
    const gate = deferred();
    const [owner, other] = [scriptedEngine([inTwoParts(gate)], shared), scriptedEngine([], shared)];
    const before = await readUntil(
      (await owner.engine.sessions.stream('Hi', IDS)).events,
      ({ type }) => type === 'delta',
    );
    const events = await other.engine.sessions.follow('s', { after: before.at(-1).id });
    gate.resolve();
    const all = [...before, ...(await readUntil(events, ({ type }) => type === 'done'))];
    expect(
      chunksOf(all)
        .flatMap(({ type, content }) => (type === 'delta' ? content : []))
        .slice(0, 3),
    ).toEqual(['First, ', 'then ', 'the rest']);
    expect(chunksOf(all).filter(({ type }) => type === 'phase-enter')).toHaveLength(9);
  });

  test('when the owner stops, a caller on the other node gets a reset and the whole answer', async () => {
    const shared = cluster();
    const [owner, other] = [
      scriptedEngine(['one', inTwoParts(deferred())], shared),
      scriptedEngine(['Anew'], shared),
    ];
    await owner.engine.run('Hi', { sessionId: 's' });
    const chunks = [];
    for await (const chunk of other.engine.runStream('Again', IDS)) {
      if (chunks.push(chunk) && chunk.content === 'First, ') await owner.engine.dispose();
    }
    expect([shownText(chunks), chunks.at(-1).output.content]).toEqual(['Anew', 'Anew']);
  });
});

describe.each(deployments)('$name', ({ settings }) => {
  const withTool = async (script, config) => {
    const made = scriptedEngine(script, { ...config, sessions: { autoResume: true, ...config.sessions } });
    return { ...made, calls: await addTool(made.engine, 'pay', () => 'paid', { requiresApproval: true }) };
  };
  const contentOf = (engine) => async () => (await engine.sessions.read('s')).turns[0].output?.content;

  test('an approval outlives its process, and is answered once', async () => {
    const shared = settings();
    const before = await withTool([callTo('pay')], shared);
    const asked = await readUntil(
      (await before.engine.sessions.stream('Pay', IDS)).events,
      ({ type }) => type === 'approval-request',
    );
    await before.engine.dispose();

    const { engine, calls } = await withTool([lastText], shared);
    const { request } = asked.at(-1).chunk;
    expect((await engine.sessions.read('s')).turns[0].questions).toMatchObject([{ request }]);
    expect([await engine.approve(request), await engine.approve(request, false)]).toEqual([true, false]);
    await expect.poll(contentOf(engine)).toBe('paid');
    expect(calls).toHaveLength(1);
  });

  test('a run that only waits for a person leaves memory, and its follower still gets the answer', async () => {
    const { engine, events } = await withTool([callTo('pay'), lastText], {
      ...settings(),
      sessions: { idleMs: 10 },
    });
    const chunks = [];
    for await (const { chunk } of (await engine.sessions.stream('Pay', IDS)).events) {
      if (chunks.push(chunk) && chunk.type !== 'approval-request') continue;
      await expect.poll(() => events.at(-1)).toMatchObject({ type: 'run_end', payload: { suspended: true } });
      await engine.approve(chunk.request);
    }
    expect([shownText(chunks), chunks.filter(({ type }) => type === 'approval-request').length]).toEqual([
      'paid',
      1,
    ]);
  });

  test('a look at a run that has left memory to wait for a person does not wake it', async () => {
    const shared = settings();
    const { engine, events } = await withTool([callTo('pay'), lastText], {
      ...shared,
      sessions: { idleMs: 10, autoResume: false },
    });
    await engine.sessions.send('Pay', IDS);
    await expect.poll(() => events.at(-1)).toMatchObject({ type: 'run_end', payload: { suspended: true } });
    const [{ chunk }] = await readUntil(await engine.sessions.follow('s'), () => true);
    expect(await engine.sessions.cancel('s', { requestId: 'another' })).toBe(false);
    await engine.drain();
    const { journals } = await storeFor(shared);
    const { journal } = await vi.waitFor(() => journals.open('s'), 10_000);
    await journal.close();
    expect(await journals.orphans(1)).toEqual([]);
    expect(chunk.type).toBe('approval-request');
  });

  test('an interrupted run goes on by itself, and rejoins its task though the neuron is still away', async () => {
    const shared = { ...settings(), sessions: { autoResume: true } };
    const capability = { type: 'core/slow', description: 'Slow' };
    const taskIds = [];
    const before = scriptedEngine([callTo('core/slow')], shared);
    const neuron = await testNeuron(
      before.engine,
      capability,
      (_, ctx) => taskIds.push(ctx.task.taskId) && untilAbort(ctx.signal),
    );
    await before.engine.sessions.send('Go', IDS);
    await expect.poll(() => taskIds).toHaveLength(1);
    await neuron.stop({ drain: false });
    await before.engine.dispose();

    const { engine, events } = scriptedEngine([lastText], shared);
    await engine.start();
    await expect.poll(() => events.map(({ type }) => type)).toContain('tool_call_start');
    await testNeuron(engine, capability, (_, ctx) => taskIds.push(ctx.task.taskId) && 'done');
    await expect.poll(contentOf(engine)).toBe('done');
    expect(taskIds).toEqual([taskIds[0], taskIds[0]]);
  });

  test('a follower who comes back after the run has gone gets its outcome from the journal', async () => {
    const shared = settings();
    const before = scriptedEngine(['one two', 'three'], shared);
    const seen = await readUntil(
      (await before.engine.sessions.stream('Hi', IDS)).events,
      ({ type }) => type === 'delta',
    );
    await before.engine.run('Hi', IDS);
    await before.engine.run('More', { sessionId: 's' });
    await before.engine.dispose();
    const events = await scriptedEngine([], shared).engine.sessions.follow('s', { after: seen.at(-1).id });
    const missed = chunksOf(await readUntil(events, ({ output }) => output?.content === 'three'));
    expect(missed.map(({ type, content }) => content ?? type)).toEqual([
      'reset',
      'one two',
      'done',
      'three',
      'done',
    ]);
  });

  test('a fork keeps the turns up to one, and a deleted session is gone', async () => {
    const count = ({ messages }) => `${messages.length}`;
    const { engine } = scriptedEngine(Array(5).fill(count), settings());
    for (const text of ['One', 'Two']) await engine.run(text, { sessionId: 's' });
    const sessionId = await engine.sessions.fork('s', { at: 1 });
    expect([
      await engine.sessions.delete('s'),
      await engine.sessions.delete('s'),
      await engine.sessions.read('s'),
    ]).toEqual([true, false, undefined]);
    expect([
      (await engine.run('Hi', { sessionId })).content,
      (await engine.run('Hi', { sessionId: 's' })).content,
    ]).toEqual(['3', '1']);
  });

  test('a fork has the whole of large results, and the tool state if it leaves no turn behind', async () => {
    const todos = [{ content: 'Pack', status: 'pending' }];
    const readOn = (request) => {
      const [id] = /(?<=id\\":\\")\w{16}/.exec(JSON.stringify(request.messages));
      return callTo('read-result', { id, find: 'needle' });
    };
    const { engine } = scriptedEngine(
      [
        ...[callTo('dump'), 'Long', callTo('todo-write', { todos }), 'Noted'],
        ...[readOn, lastText, callTo('todo-read'), lastText, callTo('todo-read'), lastText],
      ],
      {
        ...settings(),
        tools: { builtin: ['todo-read', 'todo-write'] },
      },
    );
    await addTool(engine, 'dump', () => `${'hay '.repeat(6_000)}needle${' hay'.repeat(6_000)}`);
    const ask = async (sessionId) => (await engine.run('Go', { sessionId })).content;
    expect([await ask('s'), await ask('s')]).toEqual(['Long', 'Noted']);
    const [early, late] = [await engine.sessions.fork('s', { at: 1 }), await engine.sessions.fork('s')];
    await engine.sessions.delete('s');
    expect(await ask(early)).toContain('needle');
    expect([await ask(early), await ask(late)]).toEqual(['The list is empty.', '[ ] Pack']);
  });

  test("a follower who has missed nothing costs no reading of the session's history", async () => {
    const shared = settings();
    const before = scriptedEngine(['one'], shared).engine;
    const seen = await readUntil((await before.sessions.stream('Hi', IDS)).events, () => false);
    await before.dispose();
    const { engine } = scriptedEngine(['two'], shared);
    const read = vi.spyOn((await supervisorOf(engine)).host.store.journals, 'read');
    const follow = () => engine.sessions.follow('s', { after: seen.at(-1).id });
    const early = await follow();
    expect(read).not.toHaveBeenCalled();
    await engine.run('More', { sessionId: 's' });
    for (const events of [early, await follow()])
      expect(shownText(chunksOf(await readUntil(events, ({ type }) => type === 'done')))).toBe('two');
  });

  test("with an owner given, another user's session does not exist", async () => {
    const { engine } = scriptedEngine(['secret'], settings());
    await engine.run('Hi', { sessionId: 's', principal: { userId: 'ann' } });
    const [{ sessions }, bob] = [engine, { owner: { userId: 'bob' } }];
    const attempts = [
      sessions.send('Hi', { sessionId: 's' }, bob),
      sessions.follow('s', bob),
      sessions.cancel('s', bob),
      sessions.delete('s', bob),
      sessions.fork('s', bob),
    ];
    expect((await Promise.allSettled(attempts)).map(({ reason }) => reason?.code)).toEqual(
      Array(5).fill('NOT_FOUND'),
    );
  });

  test('overload is refused early, and a draining node finishes what it has', async () => {
    const gate = deferred();
    onTestFinished(() => gate.resolve());
    const { engine, model } = scriptedEngine([() => gate.promise.then(() => 'finished')], {
      ...settings(),
      sessions: { maxActiveRuns: 1 },
    });
    const running = engine.run('Hi');
    await expect.poll(() => model.requests).toHaveLength(1);
    expect((await engine.run('Hi')).error).toMatchObject({ code: 'OVERLOADED', retryable: true });
    const drained = engine.drain().then(() => engine.dispose());
    expect((await engine.run('Hi')).error.code).toBe('ENGINE_STOPPED');
    gate.resolve();
    await drained;
    expect((await running).content).toBe('finished');
  });
});
