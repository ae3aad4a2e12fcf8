import { describe, expect, test } from 'vitest';
import { useStores } from '../support/servers.js';
import { AWKWARD_IDS, storeFor } from './stores.js';

const TYPE = 'core/x';
const spec = (id, more = {}) => ({ id, type: TYPE, maxAttempts: 2, timeoutMs: 60_000, ...more });
const slot = (leaseId, more = {}) => ({ leaseId, neuronId: 'n', ttlMs: 60_000, idempotent: true, ...more });
const failure = (kind) => ({ failure: { kind, reason: 'because' } });

async function leaseIds(tasks, audience, count) {
  const slots = Array.from({ length: count }, () => slot(crypto.randomUUID()));
  return (await tasks.lease(TYPE, audience, slots)).grants.map((grant) => grant.spec.id);
}

/** Reaps until the task can be leased. */
async function leaseWhenDue(tasks, next) {
  await expect.poll(async () => (await tasks.reap()).waitingTypes).toEqual([TYPE]);
  return (await tasks.lease(TYPE, 'any', [next])).grants[0];
}

const statusAfterReap = (tasks, id) => async () => {
  await tasks.reap();
  return (await tasks.get(id))?.state.status;
};

describe.each(useStores())('tasks, $name', ({ settings }) => {
  const open = async (limits?) => (await storeFor(settings(), limits)).tasks;

  test('a lost lease costs an attempt only once its neuron has been allowed to start', async () => {
    const tasks = await open({ retryDelayMs: 0 });
    const asking = (leaseId) => slot(leaseId, { idempotent: false, asksToStart: true, ttlMs: 1 });
    await tasks.submit(spec('t'), '1');
    await tasks.lease(TYPE, 'any', [asking('a')]);
    expect(await leaseWhenDue(tasks, asking('b'))).toMatchObject({ attempt: 1 });
    expect([await tasks.start('a', 'n'), await tasks.start('b', 'n')]).toEqual([false, true]);
    await expect.poll(statusAfterReap(tasks, 't')).toBe('parked');
  });

  test('a sweep from a node that was cut off meets deadlines, and spares leases', async () => {
    const tasks = await open();
    await tasks.submit(spec('held'), '1');
    await tasks.lease(TYPE, 'any', [slot('a', { ttlMs: 1 })]);
    await tasks.submit(spec('late', { timeoutMs: 20 }), '1');
    await expect.poll(async () => (await tasks.reap(0)).changes).toMatchObject([{ taskId: 'late' }]);
    expect((await tasks.get('held')).state.status).toBe('assigned');
    expect((await tasks.reap(1)).changes).toMatchObject([{ taskId: 'held', status: 'pending' }]);
  });

  test('a task is leased once, renewed by its holder alone, and settled once', async () => {
    const tasks = await open();
    expect([await tasks.submit(spec('t'), '1'), await tasks.submit(spec('t'), '2')]).toEqual([
      'created',
      'exists',
    ]);
    const leased = await tasks.lease(TYPE, 'any', [slot('a'), slot('b')]);
    expect(leased).toMatchObject({ grants: [{ input: '1', attempt: 1 }], more: false });
    expect(await tasks.renew('a', 'other')).toBeUndefined();
    expect(await tasks.finish('a', 'other', { output: '"stolen"' })).toBeUndefined();
    expect(await tasks.renew('a', 'n')).toMatchObject({ taskId: 't', status: 'running' });
    expect(await tasks.finish('a', 'n', { output: '"ok"' })).toMatchObject({
      status: 'completed',
      leaseId: 'a',
    });
    expect(await tasks.finish('a', 'n', { output: '"again"' })).toBeUndefined();
    expect(await tasks.cancel('t')).toBeUndefined();
    expect(await tasks.get('t')).toMatchObject({
      output: '"ok"',
      state: { status: 'completed', attempts: 1 },
    });
  });

  test('an expired lease is fenced off and counts as an attempt; at the cap the task is parked', async () => {
    const tasks = await open();
    await tasks.submit(spec('t'), '1');
    await tasks.lease(TYPE, 'any', [slot('a', { ttlMs: 1 })]);
    expect(await leaseWhenDue(tasks, slot('b', { ttlMs: 1 }))).toMatchObject({ attempt: 2 });
    expect(await tasks.finish('a', 'n', { output: '"stale"' })).toBeUndefined();
    await expect.poll(statusAfterReap(tasks, 't')).toBe('parked');
    expect((await tasks.get('t')).state.failures).toMatchObject([
      { kind: 'expired', neuronId: 'n' },
      { kind: 'expired' },
    ]);

    expect(await tasks.retry('t')).toMatchObject({ status: 'pending' });
    expect(await leaseWhenDue(tasks, slot('c'))).toMatchObject({ attempt: 1, input: '1' });
  });

  test.each([
    [failure('retryable'), true, 'pending', 1],
    [failure('retryable'), false, 'parked', 1],
    [failure('terminal'), true, 'failed', 1],
    [failure('schema-mismatch'), true, 'failed', 1],
    [{ returned: { started: true } }, true, 'pending', 0],
    [{ returned: { started: true } }, false, 'parked', 1],
    [{ returned: { started: false } }, false, 'pending', 0],
  ])(
    '%j with idempotent %s leaves the task %s after %i attempts',
    async (result, idempotent, status, attempts) => {
      const tasks = await open();
      await tasks.submit(spec('t'), '1');
      await tasks.lease(TYPE, 'any', [slot('a', { idempotent })]);
      await tasks.finish('a', 'n', result);
      expect((await tasks.get('t')).state).toMatchObject({ status, attempts });
    },
  );

  test('a lease in the same turn as its submits obeys the queue, the audience and the limits', async () => {
    const tasks = await open({ maxQueuedTasks: 4 });
    const together = (submits, audience, count) =>
      Promise.all([...submits.map((each) => tasks.submit(each, '1')), leaseIds(tasks, audience, count)]);
    const [mine, theirs] = ['ann', 'bob'].map((user) => spec(user, { onBehalfOf: user }));

    const [, again, , leased] = await together([mine, mine, theirs], 'user:ann', 3);
    expect([again, leased]).toEqual(['exists', ['ann']]);
    expect((await together([spec('later')], 'any', 1)).at(-1)).toEqual(['bob']);
    expect((await together([spec('last'), spec('over')], 'any', 3)).slice(1)).toEqual([
      'full',
      ['later', 'last'],
    ]);

    const states = [];
    for await (const { id, status, attempts } of tasks.scan('open')) states.push([id, status, attempts]);
    expect(states).toEqual(['ann', 'bob', 'later', 'last'].map((id) => [id, 'assigned', 1]));
  });

  test('users take turns, and an audience gets only its own tasks', async () => {
    const tasks = await open();
    for (const id of ['a1', 'a2', 'a3']) await tasks.submit(spec(id, { onBehalfOf: 'ann' }), '1');
    for (const id of ['b1', 'b2', 'b3'])
      await tasks.submit(spec(id, { onBehalfOf: 'bo/b', orgId: 'acme' }), '1');
    expect(await leaseIds(tasks, 'user:eve', 9)).toEqual([]);
    expect(await leaseIds(tasks, 'any', 2)).toEqual(['a1', 'b1']);
    expect(await leaseIds(tasks, 'user:bo/b', 1)).toEqual(['b2']);
    expect(await leaseIds(tasks, 'org:acme', 9)).toEqual(['b3']);
    expect(await leaseIds(tasks, 'any', 9)).toEqual(['a2', 'a3']);
  });

  test('cancelled and overdue tasks leave the queue', async () => {
    const tasks = await open();
    await tasks.submit(spec('cancelled'), '1');
    await tasks.submit(spec('overdue', { timeoutMs: 1 }), '1');
    await tasks.cancel('cancelled');
    await expect.poll(statusAfterReap(tasks, 'overdue')).toBe('failed');
    expect(await leaseIds(tasks, 'any', 9)).toEqual([]);
  });

  test('a task past its deadline is not leased, even before it is reaped', async () => {
    const tasks = await open();
    await tasks.submit(spec('overdue', { timeoutMs: 1 }), '1');
    await tasks.submit(spec('timely'), '1');
    const { deadline } = (await tasks.get('overdue')).state;
    await expect.poll(() => Date.now()).toBeGreaterThan(deadline);
    expect(await leaseIds(tasks, 'any', 1)).toEqual(['timely']);
    await tasks.reap();
    expect((await tasks.get('overdue')).state).toMatchObject({ status: 'failed', attempts: 0 });
  });

  test('the queue and the ended tasks are bounded', async () => {
    const tasks = await open({ maxQueuedTasks: 1, taskRetentionMs: 1 });
    await tasks.submit(spec('t'), '1');
    expect(await tasks.submit(spec('u'), '1')).toBe('full');
    await tasks.cancel('t');
    await expect.poll(statusAfterReap(tasks, 't')).toBeUndefined();
  });

  test('tasks, leases and large payloads survive a restart, under any id', async () => {
    const shared = settings();
    const before = await storeFor(shared);
    const large = JSON.stringify('x'.repeat(100_000));
    for (const id of AWKWARD_IDS) await before.tasks.submit(spec(id), large);
    await before.tasks.lease(TYPE, 'any', [slot('a', { neuronId: '\ud800"' })]);
    await before.close();

    const { tasks } = await storeFor(shared);
    expect(await tasks.finish('a', '\ud800"', { output: large })).toMatchObject({ taskId: AWKWARD_IDS[0] });
    expect((await tasks.get(AWKWARD_IDS[0])).output).toBe(large);
    expect(await leaseIds(tasks, 'any', 99)).toEqual(AWKWARD_IDS.slice(1));
  });
});
