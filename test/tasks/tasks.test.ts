import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Waiters } from '../../src/actors/tasks/waiters.js';
import { MAX_PAYLOAD_BYTES, MAX_PAYLOAD_DEPTH } from '../../src/protocol/tasks.js';
import { testEngine, testNeuron, untilAbort } from '../support/engine.js';
import { useDeployments } from '../support/servers.js';

const deployments = useDeployments();
const type = 'core/x';
const nested = (levels) => JSON.parse('['.repeat(levels) + ']'.repeat(levels));

describe.each(deployments)('engine.tasks, $name', ({ settings }) => {
  const open = (gateway = {}) => testEngine({ ...settings(), gateway: { retryDelayMs: 0, ...gateway } });

  test('a task id makes submitting idempotent, and cannot name other work', async () => {
    const engine = open();
    const handler = vi.fn((n) => n + 1);
    await testNeuron(engine, { type }, handler);
    const run = () => engine.tasks.run(type, 1, { taskId: 't' });
    expect(await Promise.all([engine.tasks.submit(type, 1, { taskId: 't' }), run(), run()])).toEqual([
      't',
      2,
      2,
    ]);
    expect(await run()).toBe(2);
    expect(handler).toHaveBeenCalledTimes(1);
    await expect(engine.tasks.submit('core/y', 1, { taskId: 't' })).rejects.toThrow('a different task');
    await expect(engine.tasks.result('other')).rejects.toMatchObject({ code: 'TASK_NOT_FOUND' });
  });

  test('a subscriber hears progress in order, even if another throws', async () => {
    const engine = open();
    const id = await engine.tasks.submit(type);
    const heard = [];
    const results = [
      engine.tasks.result(id, { onProgress: () => JSON.parse('') }),
      engine.tasks.result(id, { onProgress: ({ percent }) => heard.push(percent) }),
    ];
    await testNeuron(engine, { type }, (_, ctx) => {
      for (const percent of [10, 50, 90]) ctx.progress({ percent });
      return 'done';
    });
    expect(await Promise.all(results)).toEqual(['done', 'done']);
    expect(heard).toEqual([10, 50, 90]);
  });

  test('cancelling aborts the handler and tells the caller; ending a wait does neither', async () => {
    const engine = open();
    const signals = [];
    await testNeuron(engine, { type }, (_, { signal }) => signals.push(signal) && untilAbort(signal));
    const id = await engine.tasks.submit(type);
    await expect.poll(() => signals.length).toBe(1);
    await expect(engine.tasks.result(id, { signal: AbortSignal.abort() })).rejects.toThrow();
    expect([await engine.tasks.cancel(id), await engine.tasks.cancel(id)]).toEqual([true, false]);
    await expect(engine.tasks.result(id)).rejects.toMatchObject({ code: 'CANCELLED' });
    await expect.poll(() => signals[0].aborted).toBe(true);
  });

  test('a task that is cancelled while its lease is being granted leaves no handler running', async () => {
    const engine = open();
    const signals = [];
    await testNeuron(
      engine,
      { type },
      (hangs, { signal }) => hangs && signals.push(signal) && untilAbort(signal),
    );
    for (const turns of [5, 10, 20, 40]) {
      const controller = new AbortController();
      const running = engine.tasks.run(type, true, { signal: controller.signal });
      for (let turn = 0; turn < turns; turn++) await Promise.resolve();
      controller.abort();
      await expect(running).rejects.toThrow();
      // The neuron's one slot is free for the next task.
      expect(await engine.tasks.run(type, false, { signal: AbortSignal.timeout(5_000) })).toBe(false);
    }
    expect(signals.filter(({ aborted }) => !aborted)).toEqual([]);
  });

  test('a parked task can be retried with its input', async () => {
    const engine = open();
    const handler = vi.fn().mockRejectedValue(new Error('the printer is on fire'));
    await testNeuron(engine, { type }, handler);
    await expect(engine.tasks.run(type, 'page', { taskId: 't', maxAttempts: 2 })).rejects.toThrow(
      'parked after 2 attempts: the printer is on fire',
    );
    handler.mockImplementation((input) => input);
    expect(await engine.tasks.retry('t')).toBe(true);
    expect(await engine.tasks.result('t')).toBe('page');
    expect([await engine.tasks.retry('t'), await engine.tasks.list({ status: 'parked' })]).toEqual([
      false,
      [],
    ]);
  });

  test('a retry needs room in the queue', async () => {
    const { tasks } = open({ maxQueuedTasks: 1 });
    await expect(tasks.run(type, 1, { taskId: 'late', timeoutMs: 1 })).rejects.toThrow('deadline');
    const other = await tasks.submit(type);
    await expect(tasks.retry('late')).rejects.toMatchObject({ code: 'OVERLOADED' });
    await tasks.cancel(other);
    expect(await tasks.retry('late')).toBe(true);
  });

  test('a task with no neuron is listed as such, unlike one that waits its turn', async () => {
    const engine = open();
    await testNeuron(engine, { type }, (_, { signal }) => untilAbort(signal));
    for (const each of [type, type, 'core/absent']) await engine.tasks.submit(each);
    const waiting = async () =>
      (await engine.tasks.list({ status: 'pending' })).map((task) => [task.type, task.waitingFor]);
    await expect.poll(waiting).toEqual([
      [type, undefined],
      ['core/absent', 'neuron'],
    ]);
    await expect(engine.tasks.run('core/absent', 1, { timeoutMs: 20 })).rejects.toMatchObject({
      code: 'TASK_DEADLINE',
      message: expect.stringContaining('Start a neuron that serves core/absent'),
    });
  });

  test('a task from before a restart meets its deadline on a node that only looks', async () => {
    const shared = settings();
    const before = testEngine(shared);
    const id = await before.tasks.submit(type, 1, { timeoutMs: 200 });
    await before.dispose();
    const { tasks } = testEngine(shared);
    await expect.poll(async () => (await tasks.get(id)).status).toBe('failed');
  });

  test('size, nesting and queue depth are limited, and a refused task is not kept', async () => {
    const { tasks } = open({ maxQueuedTasks: 1 });
    const tooDeep = nested(MAX_PAYLOAD_DEPTH + 1);
    for (const input of ['x'.repeat(MAX_PAYLOAD_BYTES), tooDeep, { toJSON: () => tooDeep }, nested(100_000)])
      await expect(tasks.submit(type, input)).rejects.toMatchObject({ code: 'PAYLOAD_TOO_LARGE' });
    await expect(tasks.submit(type, 1n)).rejects.toThrow('cannot be serialised');
    const id = await tasks.submit(type, nested(MAX_PAYLOAD_DEPTH));
    await expect(tasks.run(type)).rejects.toMatchObject({ code: 'OVERLOADED' });
    expect(await tasks.submit(type, 1, { taskId: id })).toBe(id);
    expect(await tasks.list()).toMatchObject([{ id }]);
  });
});

test('a default timeout whose deadline is no date is refused', () => {
  expect(() => testEngine({ gateway: { taskTimeoutMs: Number.MAX_SAFE_INTEGER } })).toThrow('taskTimeoutMs');
});

test('progress and the result reach another node', async () => {
  const cluster = deployments[1].settings();
  const [a, b] = [testEngine(cluster), testEngine(cluster)];
  await b.start();
  const onProgress = vi.fn();
  const result = b.tasks.result(await a.tasks.submit(type, 20), { onProgress });
  await testNeuron(a, { type }, async (n, ctx) => {
    ctx.progress({ message: 'halfway' });
    await vi.waitUntil(() => onProgress.mock.calls.length, { timeout: 20_000 });
    return n + 1;
  });
  expect(await result).toBe(21);
  expect(onProgress.mock.calls).toMatchObject([[{ message: 'halfway' }]]);
});

test("a node that waits is told of the end, also when the task's own node waits too", async () => {
  const polling = vi.spyOn(Waiters.prototype, 'checkSome').mockReturnValue();
  onTestFinished(() => polling.mockRestore());
  const cluster = deployments[1].settings();
  const [a, b] = [testEngine(cluster), testEngine(cluster)];
  let elsewhere;
  await testNeuron(a, { type }, async (n, { task }) => {
    await b.start();
    elsewhere = b.tasks.result(task.taskId);
    // Two looks, so that the store has answered the waiter's own by then.
    await b.tasks.get(task.taskId).then(() => b.tasks.get(task.taskId));
    return n + 1;
  });
  expect([await a.tasks.run(type, 20), await elsewhere]).toEqual([21, 21]);
});
