import { PathRunner, pathsOf } from 'ganglion/testing';
import { describe, expect, test } from 'vitest';
import { testGateway } from '../gateway/wire.js';
import { endOf, holdingClock, isDelay, named, sent, statesOf, supervisorOf } from './internals.js';

const DELAYS = { ttl: 987_654, silence: 3 * 876_543, gone: 60_000, grace: 2_000 };
const ECHO = [{ leaseTtlMs: DELAYS.ttl }];
const SLOW_HEART = { heartbeatIntervalMs: DELAYS.silence / 3 };

/** Timers are held, and one that a state sets on entry can be fired once the transition is over. */
function heldTime() {
  const clock = holdingClock(...Object.values(DELAYS));
  const pass = async (delay) => {
    await Promise.resolve();
    clock.fire(({ ms }) => ms === DELAYS[delay]);
  };
  return { clock, pass };
}

const delayOf = ({ event }) => event.type.split('.')[2];
const goodbye = (neuron) =>
  neuron.send('heartbeat', { inFlight: [], sentAt: new Date().toISOString(), state: 'closed' });

/** The status of a lease's task, and the kinds of its failures. */
function storedAfter(path, recorded) {
  const passed = (state) => statesOf(path).includes(state);
  if (passed('cancelling') || recorded === 'stale') return ['cancelled', []];
  if (passed('expired')) return [recorded ?? 'pending', ['expired']];
  if (recorded === 'parked') return ['parked', ['retryable']];
  // The neuron that asked for a retry is given it.
  if (recorded === 'pending') return ['assigned', ['retryable']];
  return [passed('settling') ? 'completed' : endOf(path), []];
}

describe('a lease', () => {
  test.for(named(pathsOf('lease')))('%s', async ([, path]) => {
    const { clock, pass } = heldTime();
    const recorded = sent(path, 'RECORDED')[0]?.event.status;
    const isAdopted = sent(path, 'ADOPT').length > 0;
    const acts = [];
    const runner = new PathRunner(path, (step) => acts.push(act(step)) && acts.at(-1));
    let isWatching = !isAdopted;
    const { engine, join } = await testGateway({
      clock,
      inspect: (event) => isWatching && runner.inspect(event),
    });
    const { tasks } = (await supervisorOf(engine)).host.store;
    const neuron = await join(ECHO, SLOW_HEART);

    async function act(step) {
      const { type } = step.event;
      if (['GRANT', 'ADOPT', 'RECORDED'].includes(type)) return;
      const lease = await neuron.frame('lease');
      const { leaseId } = lease;
      // The store ends the lease, and the actor is not told.
      if (recorded === 'stale') await tasks.cancel('t');
      if (isDelay(step)) await pass('ttl');
      if (type === 'HEARTBEAT') await neuron.heartbeat([lease]);
      if (type === 'CANCEL') await engine.tasks.cancel('t');
      if (type === 'LOST') await goodbye(neuron);
      if (type === 'RESULT' && (recorded === 'pending' || recorded === 'parked'))
        await neuron.send('nack', { leaseId, kind: 'retryable', reason: 'not now' });
      else if (type === 'RESULT') await neuron.send('ack', { leaseId, output: 'done' });
    }

    await engine.tasks.submit('core/echo', 'in', { taskId: 't', maxAttempts: recorded === 'parked' ? 1 : 3 });
    const lease = await neuron.frame('lease');
    if (isAdopted) {
      isWatching = true;
      const inFlight = [{ leaseId: lease.leaseId, taskId: 't', startedAt: new Date().toISOString() }];
      await neuron.register(ECHO, { ...SLOW_HEART, inFlight });
    }
    await runner.finished();
    await Promise.all(acts);

    const states = statesOf(path);
    const [status, failures] = storedAfter(path, recorded);
    const stored = async () => {
      const task = await engine.tasks.get('t');
      return [task.status, task.failures.map(({ kind }) => kind)];
    };
    await expect.poll(stored).toEqual([status, failures]);
    if (status === 'completed') expect(await engine.tasks.result('t')).toBe('done');

    expect(lease.task).toMatchObject({ taskId: 't', input: 'in', attempt: 1 });
    const reminders = states.includes('cancelling') ? sent(path, 'HEARTBEAT').length : 0;
    const cancels = states.includes('expired') || states.includes('cancelling') ? 1 + reminders : 0;
    await expect
      .poll(() => neuron.frames('cancel').map(({ leaseId }) => leaseId))
      .toEqual(Array(cancels).fill(lease.leaseId));

    // The one slot is taken for as long as a handler may be at work.
    if (sent(path, 'LOST').length > 0) return;
    const isAtWork = ['assigned', 'running'].includes(status) || endOf(path) === 'cancelling';
    await neuron.heartbeat();
    await engine.tasks.submit('core/echo', 'in', { taskId: 'next' });
    if (!isAtWork) return void (await neuron.frame('lease', 1));
    const other = await join();
    expect((await other.frame('lease')).task).toMatchObject({ taskId: 'next', attempt: 1 });
  });
});

describe('a registered neuron', () => {
  test.for(named(pathsOf('neuron')))('%s', async ([, path]) => {
    const { clock, pass } = heldTime();
    const acts = [];
    const runner = new PathRunner(path, (step, actor) => {
      const earlier = acts.at(-1);
      acts.push(act(step, actor, earlier));
      return acts.at(-1);
    });
    const { engine, open, join } = await testGateway({ clock, inspect: runner.inspect });
    const neuron = await open();
    const registered = neuron.register(ECHO, SLOW_HEART);

    async function act(step, actor, earlier) {
      await (earlier ?? registered);
      const { type } = step.event;
      if (isDelay(step)) await pass(delayOf(step));
      if (type === 'HEARD') await neuron.heartbeat();
      if (type === 'CLOSE') await engine.revokeToken(neuron.token);
      if (type === 'DRAIN')
        await neuron.send('heartbeat', { inFlight: [], sentAt: new Date().toISOString(), state: 'draining' });
      // A stream closes only once.
      if (type === 'DISCONNECTED') runner.state === 'disconnected' ? actor.send(step.event) : neuron.hangUp();
      if (type === 'LEASE_EXPIRED') {
        await engine.tasks.submit('core/echo', 'in', { maxAttempts: 1 });
        await neuron.frame('lease');
        await pass('ttl');
      }
    }

    await runner.finished();
    await Promise.all(acts);

    const [state] = endOf(path).split('.');
    const listed = async () => (await engine.neurons()).map((each) => each.state);
    await expect.poll(listed).toEqual(state === 'closed' ? [] : [state]);
    if (state === 'closed' && sent(path, 'DISCONNECTED').length === 0)
      expect(await neuron.frame('disconnect')).toMatchObject({ reconnect: sent(path, 'CLOSE').length === 0 });

    // Only a neuron that is ready gets work. Otherwise it waits for the next.
    const before = neuron.frames('lease').length;
    await engine.tasks.submit('core/echo', 'in', { taskId: 'probe' });
    const lease =
      state === 'ready' ? await neuron.frame('lease', before) : await (await join()).frame('lease');
    expect(lease.task).toMatchObject({ taskId: 'probe', attempt: 1 });
  });
});
