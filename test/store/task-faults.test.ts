import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { resolveConfig } from '../../src/config/config.js';
import { GanglionError } from '../../src/protocol/errors.js';
import { silentLogger } from '../../src/protocol/logger.js';
import { LineFile } from '../../src/store/local/line-file.js';
import { parseAddress } from '../../src/store/redis/address.js';
import { RedisClient } from '../../src/store/redis/client.js';
import { RedisTasks } from '../../src/store/redis/tasks.js';
import { deferred } from '../../src/util/waiting.js';
import { redisAt } from '../journal/rig.js';
import { readTasks } from '../released/stored-tasks.js';
import {
  addTool,
  callTo,
  lastText,
  scriptedEngine,
  testEngine,
  testNeuron,
  untilAbort,
} from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { useServers } from '../support/servers.js';
import { storeFor } from './stores.js';

const TYPE = 'core/x';
const spec = (id) => ({ id, type: TYPE, maxAttempts: 1, timeoutMs: 60_000 });
const slot = (leaseId, more = {}) => ({ leaseId, neuronId: 'n', ttlMs: 60_000, idempotent: false, ...more });
const FAILURE = { failure: { kind: 'retryable', reason: 'no' } };
const servers = useServers();

/** Has every script call of a new Redis store go through `link.carry`, which is given the means to send it. */
function faultyLink() {
  const link = { carry: (send, _args) => send() };
  const { script } = RedisClient.prototype;
  const spy = vi.spyOn(RedisClient.prototype, 'script').mockImplementation(function (name, lua) {
    const run = script.call(this, name, lua);
    return (keys, args) => link.carry(() => run(keys, args), args);
  });
  onTestFinished(() => spy.mockRestore());
  return link;
}

const timeout = () => new GanglionError('STORE_UNAVAILABLE', `Redis at ${servers.redis.url} gave no answer.`);

/** Two nodes' task stores. The messages of `near` can be repeated, delayed or lost. */
async function twoNodes(limits = {}) {
  const { store, gateway } = resolveConfig(
    { ...servers.cluster(), gateway: { retryDelayMs: 0, ...limits } },
    {},
  );
  const client = await RedisClient.connect(parseAddress(store.url, store), 30_000, silentLogger);
  onTestFinished(() => client.close(async () => {}));
  const far = new RedisTasks(client, store.prefix, gateway);
  const link = faultyLink();
  const near = new RedisTasks(client, store.prefix, gateway);
  /** The next message arrives, then `meanwhile` happens, then it arrives again and that reply is heard. */
  const twice = (meanwhile = async () => {}) => {
    link.carry = async (send) => {
      link.carry = (next) => next();
      await send();
      await meanwhile();
      return send();
    };
  };
  return { near, far, link, twice, prefix: store.prefix };
}

async function park(tasks, leaseId) {
  await tasks.lease(TYPE, 'any', [slot(leaseId)]);
  await tasks.finish(leaseId, 'n', FAILURE);
}

const OPERATIONS = {
  submit: (tasks) => tasks.submit(spec('new'), '1'),
  lease: (tasks) => tasks.lease(TYPE, 'any', [slot('next')]),
  renew: (tasks) => tasks.renew('held', 'n'),
  finish: (tasks) => tasks.finish('held', 'n', { output: '2' }),
  cancel: (tasks) => tasks.cancel('held'),
  retry: (tasks) => tasks.retry('parked'),
  reap: (tasks) => tasks.reap(),
  'submit up to a limit': (tasks) => tasks.submit({ ...spec('new'), onBehalfOf: 'ann' }, '1', { user: 2 }),
  forget: (tasks) => tasks.forget({ userId: 'ann' }),
};

async function fill(tasks) {
  for (const id of ['parked', 'held', 'lapsed', 'first', 'second']) await tasks.submit(spec(id), '1');
  await park(tasks, 'old');
  await tasks.lease(TYPE, 'any', [slot('held'), slot('lapsed', { ttlMs: 0 })]);
}

async function fillWithOwned(tasks) {
  await fill(tasks);
  await tasks.submit({ ...spec('owned'), onBehalfOf: 'ann' }, '1');
}

describe.each(Object.entries(OPERATIONS))('%s', (_, operate) => {
  test('that arrives twice has the reply and the effect of one', async () => {
    const untimed = (value) => JSON.stringify(value).replace(/"(deadline|createdAt|nextDueInMs)":\d+/g, '');
    const outcomes = [];
    for (const isRepeated of [false, true]) {
      const { near, far, twice } = await twoNodes();
      await fillWithOwned(far);
      if (isRepeated) twice();
      outcomes.push(untimed([await operate(near), await readTasks(far)]));
      vi.restoreAllMocks();
    }
    expect(outcomes[1]).toBe(outcomes[0]);
  });

  test('that timed out is void once its sender has gone on', async () => {
    const { near, far, link } = await twoNodes();
    await fillWithOwned(far);
    let arrive;
    link.carry = async (send) => {
      [arrive, link.carry] = [send, (next) => next()];
      throw timeout();
    };
    await expect(operate(near)).rejects.toThrow('may still take effect');
    await near.cancel('unrelated');
    const before = await readTasks(far);
    await arrive();
    expect(await readTasks(far)).toEqual(before);
  });
});

test('a repeated retry does not queue a task that has been parked again', async () => {
  const { near, far, twice } = await twoNodes();
  await far.submit(spec('t'), '1');
  await park(far, 'a');
  twice(() => park(far, 'b'));
  expect(await near.retry('t')).toMatchObject({ status: 'pending' });
  expect((await far.get('t')).state).toMatchObject({ status: 'parked', leaseId: 'b' });
});

test('a repeated submission does not bring back a task that has been removed', async () => {
  const { near, far, twice } = await twoNodes({ taskRetentionMs: 1 });
  twice(async () => {
    await far.cancel('t');
    await expect.poll(() => far.reap().then(() => far.get('t'))).toBeUndefined();
  });
  expect(await near.submit(spec('t'), '1')).toBe('created');
  expect(await far.get('t')).toBeUndefined();
});

test('a repeated lease leaves out a task that has been cancelled, and takes no other', async () => {
  const { near, far, twice } = await twoNodes();
  for (const id of 'abc') await far.submit(spec(id), '1');
  twice(() => far.cancel('a'));
  const { grants } = await near.lease(TYPE, 'any', [slot('x'), slot('y')]);
  expect(grants.map((grant) => grant?.spec.id)).toEqual([undefined, 'b']);
  expect((await far.get('c')).state.status).toBe('pending');
});

test('receipts are kept only while they are awaited, and expire with their sender', async () => {
  const { near, prefix } = await twoNodes();
  for (const id of 'abcdef') await near.submit(spec(id), '1').then(() => near.get(id));
  const redis = redisAt(servers.redis.url);
  const [key] = await redis.keys(`{${prefix}:tasks}:receipts:*`);
  expect((await redis.hkeys(key)).sort()).toEqual(['11', 'oldest']);
  expect(await redis.pttl(key)).toBeGreaterThan(0);
});

test('a full Redis refuses new work, and lets the rest of the batch run, end and be removed', async () => {
  const { near: tasks } = await twoNodes({ maxSettledTasks: 1 });
  await fill(tasks);
  const redis = redisAt(servers.redis.url);
  await redis.config('SET', 'maxmemory', 1);
  onTestFinished(() => redis.config('SET', 'maxmemory', 0));

  const refusal = {
    reason: { code: 'STORE_UNAVAILABLE', message: expect.stringContaining('was not queued') },
  };
  const { submit, retry, renew, finish, lease } = OPERATIONS;
  expect(
    await Promise.allSettled([submit, retry, renew, finish, lease].map((operate) => operate(tasks))),
  ).toMatchObject([
    refusal,
    refusal,
    { value: { status: 'running' } },
    { value: { status: 'completed' } },
    { value: { grants: [{ spec: { id: 'first' } }] } },
  ]);
  expect(await tasks.submit(spec('first'), '1')).toBe('exists');
  await tasks.get('first', { watch: true });
  expect(await tasks.cancel('first')).toMatchObject({ status: 'cancelled', isWatched: true });
  expect((await tasks.reap()).changes).toMatchObject([{ taskId: 'lapsed', status: 'parked' }]);
  const left = Object.values(await readTasks(tasks)).map((shelf) => shelf.map(({ state }) => state.id));
  expect(left).toEqual([['second'], ['lapsed'], ['first']]);
});

describe('a timeout', () => {
  /** Fails the first script call that has the operation, after or in place of sending it. */
  function timeOut(operation, { arrives }) {
    const link = faultyLink();
    link.carry = async (send, args) => {
      if (!args.includes(operation)) return send();
      link.carry = (next) => next();
      if (arrives) await send();
      throw timeout();
    };
  }

  async function pay() {
    const { engine } = scriptedEngine([callTo('core/pay'), lastText], servers.cluster());
    const handler = vi.fn(() => 'paid');
    await testNeuron(engine, { type: 'core/pay', description: 'Pays', idempotent: false }, handler);
    const { content } = await engine.run('Pay');
    return { content, runs: handler.mock.calls.length };
  }

  test('of a submission that arrived is rejoined, and the lease that went with it is handed back', async () => {
    timeOut('submit', { arrives: true });
    expect(await pay()).toEqual({ content: 'paid', runs: 1 });
  });

  test('of one that is not found is unknown to the model, which is given no address', async () => {
    timeOut('submit', { arrives: false });
    const { content } = await pay();
    expect(content).toContain('outcome is unknown');
    expect(content).not.toContain('127.0.0.1');
  });

  test.each(['cancel', 'clear', 'delete'])(
    "of its task's cancel keeps a session's %s from saying true",
    async (command) => {
      const link = faultyLink();
      const { engine } = scriptedEngine([callTo('core/pay')], servers.cluster());
      const started = deferred();
      await testNeuron(engine, { type: 'core/pay', description: 'Pays' }, (_, { signal }) => {
        started.resolve();
        return untilAbort(signal);
      });
      const run = engine.run('Pay', { sessionId: 's' });
      await started.promise;
      link.carry = (send, args) => (args.includes('cancel') ? Promise.reject(timeout()) : send());
      await expect(engine.sessions[command]('s')).rejects.toMatchObject({ code: 'STORE_UNAVAILABLE' });
      await run;

      link.carry = (send) => send();
      await expect.poll(() => engine.tasks.list({ status: 'cancelled' })).toHaveLength(1);
    },
  );

  test('gives a caller the id to look for', async () => {
    timeOut('submit', { arrives: false });
    await expect(testEngine(servers.cluster()).tasks.submit(TYPE, 1, { taskId: 't' })).rejects.toMatchObject({
      code: 'OUTCOME_UNKNOWN',
      retryable: false,
      details: { taskId: 't' },
    });
  });

  test('inside any other tool gives the model no address', async () => {
    const { engine } = scriptedEngine([callTo('look'), lastText]);
    await addTool(engine, 'look', () => Promise.reject(timeout()));
    expect((await engine.run('Look')).content).toBe(
      'Error: A server that the tool needs has failed (STORE_UNAVAILABLE).',
    );
  });
});

test('the local store answers a repeat of a failed write only once the change is on disk', async () => {
  const dataDir = scratchFolder();
  const folder = join(dataDir, 'tasks');
  const { tasks } = await storeFor({ dataDir });
  await tasks.submit(spec('t'), '1');
  const append = vi.spyOn(LineFile.prototype, 'append').mockImplementation(diskFull);
  const rewrite = vi.spyOn(LineFile.prototype, 'rewrite').mockImplementation(diskFull);
  onTestFinished(() => void vi.restoreAllMocks());
  await expect(tasks.cancel('t')).rejects.toThrow('ENOSPC');
  await expect(tasks.cancel('t')).rejects.toThrow('ENOSPC');
  await expect(tasks.get('t')).rejects.toThrow('ENOSPC');

  for (const spy of [append, rewrite]) spy.mockRestore();
  expect(await tasks.cancel('t')).toBeUndefined();
  const log = readdirSync(folder).find((name) => name.endsWith('.jsonl'));
  expect(readFileSync(join(folder, log), 'utf8')).toContain('"cancelled"');
});

function diskFull(): never {
  throw new Error('ENOSPC');
}

test('a cancelled run does not go on to its task, though the submission arrives after the cancel', async () => {
  const link = faultyLink();
  const { engine } = scriptedEngine([callTo('core/pay'), lastText], servers.cluster());
  const pay = vi.fn(() => 'paid');
  await testNeuron(engine, { type: 'core/pay', description: 'Pays', idempotent: false }, pay);
  const [held, letThrough] = [deferred(), deferred()];
  link.carry = async (send, args) => {
    if (!args.includes('submit')) return send();
    held.resolve();
    await letThrough.promise;
    return send();
  };
  const run = engine.run('Pay', { sessionId: 's' });
  await held.promise;
  expect(await engine.cancel('s')).toBe(true);
  await run;
  letThrough.resolve();
  await expect.poll(() => engine.tasks.list()).toMatchObject([{ status: 'cancelled', attempts: 0 }]);
  expect(pay).not.toHaveBeenCalled();
});

test("a cancel bars another node's late submission only if it asks to", async () => {
  const { near, far } = await twoNodes();
  await Promise.all([far.cancel('barred', { evenIfLate: true }), far.cancel('free')]);
  await Promise.all([near.submit(spec('barred'), '1'), near.submit(spec('free'), '1')]);
  const { grants } = await far.lease(TYPE, 'any', [slot('a'), slot('b')]);
  expect(grants.map((grant) => grant.spec.id)).toEqual(['free']);
  expect((await far.get('barred')).state.status).toBe('cancelled');
});
