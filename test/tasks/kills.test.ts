import { once } from 'node:events';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { testEngine, testNeuron } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { startProgram } from '../support/processes.js';
import { useServers } from '../support/servers.js';

const servers = useServers();
const embedded = () => ({ dataDir: scratchFolder() });
const TASKS = 10_000;

describe.each([
  { over: 'HTTP', settings: embedded },
  { over: 'NATS', settings: servers.cluster },
])('neuron processes over $over', ({ over, settings }) => {
  async function setUp(gateway) {
    const shared = settings();
    const engine = testEngine({ ...shared, gateway: { leaseTtlMs: 1_000, retryDelayMs: 0, ...gateway } });
    const token = await engine.issueToken({ service: true });
    await engine.start();
    const address =
      over === 'HTTP' ? { gatewayUrl: (await engine.listen({ port: 0 })).url } : { bus: shared.bus };
    return {
      engine,
      start: (neuronId) => ({ neuronId, ...startProgram('squarer.mjs', { neuronId, token, ...address }) }),
    };
  }

  test('10,000 tasks settle once with the right output while workers are killed and replaced', async () => {
    const { engine, start } = await setUp({ maxAttempts: 20 });
    const workers = ['a', 'b', 'c'].map(start);
    const moment = fc.noBias(fc.integer({ min: 100, max: TASKS - 1_000 }));
    const kills = fc.sample(moment, { seed: 7, numRuns: 6 }).sort((a, b) => a - b);
    const deaths = [];
    let settled = 0;

    const numbers = Array.from({ length: TASKS }, (_, n) => n);
    const outputs = await Promise.all(
      numbers.map(async (n) => {
        const output = await engine.tasks.run('core/square', n, { taskId: `${n}` });
        // The victim is the worker that has just answered, so it dies with its slots in use.
        const victim = workers.findIndex(({ neuronId }) => neuronId === output.by);
        if (++settled >= kills[deaths.length] && victim >= 0) {
          deaths.push(workers[victim].kill());
          workers[victim] = start(`replacement-${deaths.length}`);
        }
        return output;
      }),
    );

    expect(await Promise.all(deaths)).toHaveLength(kills.length);
    expect(outputs.map(({ square }) => square)).toEqual(numbers.map((n) => n * n));
    const tasks = await engine.tasks.list({ limit: 2 * TASKS });
    expect(tasks).toHaveLength(TASKS);
    // Every attempt but one was lost, and that one is the attempt whose output the caller got.
    const settledOnce = ({ id, status, attempts, failures, neuronId }) =>
      status === 'completed' && attempts === failures.length + 1 && neuronId === outputs[id].by;
    expect(tasks.filter((task) => !settledOnce(task))).toEqual([]);
    expect(tasks.some(({ attempts }) => attempts > 1)).toBe(true);
  }, 180_000);

  test('a task that kills every worker is parked at the cap, and its caller gets the reason', async () => {
    const { engine, start } = await setUp({});
    let deaths = 0;
    let supervising = true;
    onTestFinished(() => {
      supervising = false;
    });
    const supervise = () =>
      start(`worker-${deaths}`).exited.then(() => {
        if (++deaths <= 3 && supervising) supervise();
      });
    supervise();

    const error = await engine.tasks.run('core/square', 'poison', { taskId: 'p' }).catch((thrown) => thrown);
    expect(error).toMatchObject({ code: 'TASK_PARKED', details: { taskId: 'p', attempts: 3 } });
    expect(error.message).toMatch(/core\/square was parked after 3 attempts: .*neuron/);
    expect(await engine.tasks.run('core/square', 3)).toEqual({ square: 9, by: 'worker-3' });
    expect(await engine.tasks.list({ status: 'parked' })).toMatchObject([{ id: 'p' }]);
    expect(deaths).toBe(3);
  });
});

test.each([
  { store: 'local files', settings: embedded },
  { store: 'Redis', settings: servers.cluster },
])('an accepted task survives SIGKILL of the gateway, on $store', async ({ settings }) => {
  const shared = settings();
  const gateway = startProgram('accept-tasks.mjs', shared);
  await once(gateway.child, 'message');
  await gateway.kill();

  const engine = testEngine(shared);
  await testNeuron(engine, { type: 'core/x' }, (text) => text.length);
  expect([await engine.tasks.result('small'), await engine.tasks.result('large')]).toEqual([5, 100_000]);
});
