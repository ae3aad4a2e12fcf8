import { expect, test } from 'vitest';
import { startRedis } from '../../scripts/servers/launch.js';
import { command, startNatsCluster, startRedisSentinel } from '../../scripts/servers/topologies.js';
import { addTool, callTo, recordingLogger, scriptedEngine, testNeuron } from '../support/engine.js';
import { owned } from './owned.js';

const ONCE = { sideEffect: 'write', idempotent: false };
const SLOW = { timeout: 30_000 };

/** An engine whose primary's replica has stopped following it, so that a failover now loses every later write. */
async function withLaggingReplica({ bus } = {}) {
  const { url, servers } = await owned(startRedisSentinel());
  const [primary, replica] = servers;
  const logger = recordingLogger();
  const answer = (request) => (request.messages.at(-1).role === 'tool' ? { text: 'Paid.' } : callTo('pay'));
  const { engine } = scriptedEngine(Array(6).fill(answer), {
    store: { url, replicas: 1 },
    bus,
    logger,
    logLevel: 'warn',
  });
  engine.onApproval(async () => true);
  await engine.start();
  const setPassword = (password) => command(replica, {}, ['CONFIG', 'SET', 'masterauth', password]);
  const lag = async () => {
    await command(primary, {}, ['SET', 'marker', 'here']);
    await expect.poll(() => command(replica, {}, ['GET', 'marker'])).toBe('here');
    // A primary with no password refuses a replica that gives one.
    await setPassword('wrong');
    await command(primary, {}, ['CLIENT', 'KILL', 'TYPE', 'replica']);
  };
  const isWaiting = () => logger.lines.some(({ message }) => message?.includes('too few replicas'));
  const waits = () => expect.poll(isWaiting, SLOW).toBe(true);
  const catchUp = () => setPassword('');
  const failOver = async () => {
    await primary.kill();
    await catchUp();
    await expect.poll(() => command(replica, {}, ['INFO', 'replication']), SLOW).toContain('role:master');
  };
  const bringReplica = async () => {
    await command(replica, {}, ['CONFIG', 'SET', 'repl-diskless-sync-delay', 0]);
    await owned(startRedis({ args: ['--replicaof', '127.0.0.1', `${replica.port}`] }));
  };
  return { engine, lag, waits, catchUp, failOver, bringReplica };
}

test('a non-idempotent tool waits for the replica, and others do not', async () => {
  const { engine, lag, waits, catchUp } = await withLaggingReplica();
  const payments = await addTool(engine, 'pay', () => 'ok', ONCE);
  await testNeuron(engine, { type: 'core/double' }, ({ n }) => n * 2);
  await lag();
  const run = engine.run('Pay');
  await waits();
  expect(await engine.tasks.run('core/double', { n: 2 })).toBe(4);
  expect(payments).toHaveLength(0);

  await catchUp();
  expect(await run).toMatchObject({ status: 'success', content: 'Paid.' });
  expect(payments).toHaveLength(1);
});

test('a run that waits for the replica can be cancelled', async () => {
  const { engine, lag, waits } = await withLaggingReplica();
  const payments = await addTool(engine, 'pay', () => 'ok', ONCE);
  await lag();
  const run = engine.run('Pay', { sessionId: 's' });
  await waits();
  expect(await engine.sessions.cancel('s')).toBe(true);
  expect((await run).error?.code).toBe('CANCELLED');
  expect(payments).toHaveLength(0);
});

test('a failover that loses the start of a tool does not make it run twice', async () => {
  const { engine, lag, waits, failOver, bringReplica } = await withLaggingReplica();
  const payments = await addTool(engine, 'pay', () => 'ok', ONCE);
  await lag();
  const ids = { sessionId: 's', requestId: 'r' };
  const first = engine.run('Pay', ids);
  await waits();
  await failOver();
  await expect.poll(() => engine.sessions.list(), SLOW).toEqual([]);
  await bringReplica();
  await first;

  expect(await engine.run('Pay', ids)).toMatchObject({ status: 'success', content: 'Paid.' });
  expect(payments).toHaveLength(1);
}, 90_000);

test('on a NATS cluster, a failover that loses a lease does not make its task run twice', async () => {
  const nats = await owned(startNatsCluster());
  const { engine, lag, waits, failOver, bringReplica } = await withLaggingReplica({ bus: { url: nats.url } });
  const taskId = await engine.tasks.submit('core/send', {});
  await lag();
  let sent = 0;
  await testNeuron(engine, { type: 'core/send', idempotent: false }, () => ++sent);
  await waits();
  await Promise.all([failOver(), nats.servers[0].kill()]);
  await expect.poll(async () => (await engine.tasks.get(taskId))?.status, SLOW).toBeDefined();
  expect(sent).toBe(0);

  await bringReplica();
  expect(await engine.tasks.result(taskId)).toBe(1);
  expect(sent).toBe(1);
}, 90_000);
