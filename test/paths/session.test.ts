import { PathRunner, pathsOf } from 'ganglion/testing';
import { expect, test, vi } from 'vitest';
import { idsOf, parseRequest } from '../../src/agent/run/request.js';
import { addTool, callTo, scriptedEngine } from '../support/engine.js';
import { holdingClock, isDelay, isError, named, sent, statesOf, supervisorOf } from './internals.js';

const IDLE_MS = 987_654;
const UNATTENDED_MS = 30_000;

/** How each request must end: the first thing to stop it decides. */
function endingsOn(path) {
  const requests = [];
  const stop = (code, open) => {
    for (const request of open) request.code ??= code;
  };
  for (const { event, state } of path.steps) {
    const open = requests.filter(({ ended }) => !ended);
    if (event.type === 'REQUEST') {
      stop('SUPERSEDED', open);
      requests.push({});
    }
    if (event.type === 'CANCEL') stop('CANCELLED', open);
    if (event.type === 'xstate.error.actor.load') stop('INTERNAL', open);
    if (event.type === 'xstate.error.actor.pipeline') stop('INTERNAL', open.slice(0, 1));
    if (event.type.endsWith('.pipeline')) open[0].ended = true;
    if (event.type === 'PARK' && state === 'parking') Object.assign(open[0], { ended: true, isParked: true });
  }
  return requests.filter(({ isParked }) => !isParked).map(({ code }) => code);
}

test.for(named(pathsOf('session')))('%s', async ([, path]) => {
  const clock = holdingClock(IDLE_MS, UNATTENDED_MS);
  const fire = (length) => clock.fire(({ ms }) => ms === length);
  // On a path that parks, the first run really does wait for a person.
  const parks = statesOf(path).includes('parking');
  const tickets = [];
  const runner = new PathRunner(path, async (step, actor) => {
    const { event } = step;
    const session = supervisor.actors.get('s');
    if (event.type === 'REQUEST') {
      const context = { sessionId: 's' };
      tickets.push(session.begin(parseRequest('Hello', context, idsOf(context, 'streaming'))));
    } else if (event.type === 'PASSIVATE') void session.passivate();
    else if (event.type === 'RELOAD') session.distrustMemory();
    else if (event.type === 'CANCEL' && session.tickets.size > 0) void session.stopAll(event.error);
    else if (parks && event.type === 'WAIT') return;
    else if (parks && event.type === 'PARK') queueMicrotask(() => fire(UNATTENDED_MS));
    // A timer is set only once the transition is over.
    else if (isDelay(step)) queueMicrotask(() => fire(IDLE_MS));
    else if (event.type === 'xstate.error.actor.load') return;
    else if (isError(step) || !event.type.startsWith('xstate.')) actor.send(event);
  });
  const { engine } = scriptedEngine([parks ? callTo('pay') : 'One.', 'Two.'], {
    clock,
    inspect: runner.inspect,
    sessions: { idleMs: IDLE_MS },
  });
  await addTool(engine, 'pay', () => 'paid', { requiresApproval: true });
  const supervisor = await supervisorOf(engine);
  const { journals } = supervisor.host.store;
  const open = journals.open.bind(journals);
  const [loadFails] = sent(path, 'xstate.error.actor.load');
  const load = vi.spyOn(journals, 'open');
  if (loadFails) load.mockRejectedValue(loadFails.event.error);

  supervisor.with('s', true, () => {});
  await runner.finished();
  const outputs = await Promise.all(tickets.slice(Number(parks)).map(({ output }) => output));

  expect(outputs.map(({ error }) => error?.code)).toEqual(endingsOn(path));
  const entered = statesOf(path).filter((state, at, all) => state === 'loading' && all[at - 1] !== state);
  expect(load.mock.calls.length).toBeGreaterThanOrEqual(entered.length);
  const recorded = (await journals.read('s')).filter(({ type }) => type === 'output');
  const saved = outputs.filter(({ error }) => error?.code !== 'INTERNAL');
  expect(recorded.map(({ output }) => output)).toEqual(saved);

  // The session owns its journal for exactly as long as it is in memory.
  const isHeld = sent(path, 'HOLD').length > sent(path, 'LET_GO').length;
  const leaves =
    parks ||
    statesOf(path).some((state) => state.startsWith('passivat')) ||
    sent(path, 'PASSIVATE').length > 0;
  const isWanted =
    isHeld ||
    (tickets.length > 0 &&
      sent(path, 'PASSIVATE').length === 0 &&
      sent(path, 'RELOAD').length > 0 &&
      statesOf(path)[3] === 'passivating');
  const isStale = sent(path, 'RELOAD').length > 0;
  const stays = isWanted || !(leaves || isStale);
  await expect.poll(() => runner.state).toBe(stays ? 'idle' : 'passivated');
  const reopened = () =>
    open('s').then(
      ({ journal }) => journal.close().then(() => 'free'),
      ({ code }) => code,
    );
  await expect.poll(reopened).toBe(stays ? 'SESSION_LOCKED' : 'free');
  expect(supervisor.actors.has('s')).toBe(stays);
  if (isHeld) await supervisor.actors.get('s').whenLoaded(() => {});
});
