import { PathRunner, pathsOf } from 'ganglion/testing';
import { expect, onTestFinished, test } from 'vitest';
import { REGISTERED, rig } from '../sdk/rig.js';
import { endOf, isDelay, isError, named, sent, statesOf } from './internals.js';

test.for(named(pathsOf('connection')))('%s', async ([, path]) => {
  const waiting = {};
  /** Work that ends when the path says so. */
  const held = (name) =>
    new Promise((resolve, reject) => {
      waiting[name] = { resolve, reject };
    });
  /** A stopping neuron would wait a second for the answer to its registration. */
  function stop() {
    void neuron.stop();
    waiting.register?.reject(new Error('never answered'));
  }
  const runner = new PathRunner(path, async (step, actor) => {
    const { type, error, reason } = step.event;
    const name = type.split('.').at(-1);
    if (type === 'STOP') stop();
    else if (type === 'LOST') transport.onClose(reason);
    else if (type === 'DISMISSED') transport.onFrame({ type: 'disconnect', reason, reconnect: false });
    else if (type === 'OPENED') transport.open();
    else if (type === 'CONFIRMED') transport.onFrame(REGISTERED);
    else if (name === 'drain') isError(step) && actor.send(step.event);
    else if (!isDelay(step)) {
      await expect.poll(() => waiting[name]).toBeDefined();
      if (error) waiting[name].reject(error);
      else waiting[name].resolve();
    }
  });
  // Only a transport that manages itself may be ready before the gateway's frame has come.
  const managesItself = sent(path, 'CONFIRMED').length > 0;
  const delayMs = path.steps.some(isDelay) ? 1 : 987_654;
  const { neuron, transport, frames, heard, serve, lease, result } = rig(
    {
      reconnect: managesItself
        ? undefined
        : { initialReconnectDelayMs: delayMs, maxReconnectDelayMs: delayMs },
      async start() {
        starts++;
        await held('open');
        transport.open();
      },
      async reply({ type }) {
        if (type !== 'register') return;
        await held('register');
        if (!managesItself) transport.onFrame(REGISTERED);
      },
    },
    { inspect: runner.inspect },
  );
  onTestFinished(stop);
  let starts = 0;
  const [errors, retries, registrations] = ['error', 'connection:reconnecting', 'connection:registered'].map(
    heard,
  );
  serve(() => 'served').catch(() => {});
  await runner.finished();

  const entries = (state) => statesOf(path).filter((each) => each === state).length;
  const failures = path.steps.filter((step) => isError(step) && !step.event.type.endsWith('drain'));
  expect(errors.map(({ code }) => code)).toEqual(failures.map(({ event }) => event.error.code));
  await expect.poll(() => starts).toBe(entries('connecting'));
  await expect.poll(() => frames('register').length).toBe(entries('registering'));
  await expect.poll(() => retries.length).toBe(entries('reconnecting'));
  expect(registrations).toHaveLength(Math.min(1, entries('ready')));

  if (endOf(path) === 'ready') {
    lease('a');
    expect(await result('a')).toMatchObject({ type: 'ack', output: 'served' });
  } else if (endOf(path) === 'draining' || endOf(path) === 'closed') {
    await expect.poll(() => [runner.state, transport.connected]).toEqual(['closed', false]);
    // Only a neuron that the gateway knows has a goodbye to say.
    const saysGoodbye = entries('ready') > 0 && entries('draining') > 0;
    expect(frames('heartbeat').map(({ state }) => state)).toEqual(saysGoodbye ? ['draining', 'closed'] : []);
  }
});
