import { ManualClock, PathRunner, pathsOf } from 'ganglion/testing';
import { expect, test, vi } from 'vitest';
import { Standing } from '../../src/actors/standing.js';
import { silentLogger } from '../../src/protocol/logger.js';
import { deferred } from '../../src/util/waiting.js';
import { endOf, isDelay, isError, named, statesOf } from './internals.js';

const SAFE_MS = 7_000;
const PATIENCE_MS = 2_000;

/** A node's standing, with the store's and the bus's news in the test's hands. */
function standingWith(inspect?) {
  const clock = new ManualClock();
  const rig = {
    clock,
    dropped: deferred(),
    joined: deferred(),
    tell: undefined,
    setBus: undefined,
    flushed: Promise.resolve(),
  };
  const membership = {
    member: 'n~1',
    safeUntil: clock.monotonic() + SAFE_MS,
    watch: (listener) => Object.assign(rig, { tell: listener }),
    setBus: vi.fn(),
    rejoin: () => rig.joined.promise.then(renew),
  };
  const renew = () => Object.assign(membership, { safeUntil: clock.monotonic() + SAFE_MS });
  const duties = { resume: vi.fn(), letNeuronsGo: vi.fn(), dropSessions: vi.fn(() => rig.dropped.promise) };
  const standing = new Standing(membership, clock);
  const host = {
    nodeId: 'n',
    log: silentLogger,
    config: { inspect, store: { nodeTimeoutMs: 10_000 } },
    bus: { watch: (listener) => Object.assign(rig, { setBus: listener }), flush: () => rig.flushed },
    peers: { topic: () => () => {} },
  };
  return Object.assign(rig, {
    standing,
    membership,
    duties,
    renew,
    start: () => standing.start(host, duties),
  });
}

test.for(named(pathsOf('standing')))('%s', async ([, path]) => {
  const runner = new PathRunner(path, async (step) => {
    const { type } = step.event;
    await Promise.resolve();
    if (type === 'RENEWED') rig.renew() && rig.tell({ type: 'renewed' });
    else if (type === 'DEPOSED') rig.tell({ type: 'deposed' });
    else if (type === 'DOUBT') rig.setBus(false);
    else if (isDelay(step)) await rig.clock.advance(type.includes('.safe.') ? SAFE_MS : PATIENCE_MS);
    else {
      const name = type.endsWith('rejoin') ? 'joined' : 'dropped';
      const awaited = rig[name];
      rig[name] = deferred();
      awaited[isError(step) ? 'reject' : 'resolve']();
    }
  });
  const rig = standingWith(runner.inspect);
  rig.start();
  await runner.finished();

  const wasDeposed = statesOf(path).includes('deposed');
  expect(rig.standing.isHealthy).toBe(endOf(path) === 'healthy');
  expect(rig.duties.dropSessions.mock.calls.length).toBe(Number(wasDeposed));
  expect(rig.duties.letNeuronsGo.mock.calls.length > 0).toBe(
    wasDeposed || path.steps.some(({ event }) => event.type.includes('.patience.')),
  );
});

test('a node that wakes from a pause is not healthy, though no timer has fired, until a fresh beat is answered', async () => {
  const rig = standingWith();
  rig.start();
  rig.membership.safeUntil = rig.clock.monotonic() - 1;
  const onSure = vi.fn();
  const sure = rig.standing.untilHealthy(new AbortController().signal).then(onSure);
  // The answer to a beat from before the pause.
  rig.tell({ type: 'renewed' });
  await rig.clock.advance(0);
  expect([rig.standing.isHealthy, onSure.mock.calls]).toEqual([false, []]);
  rig.renew();
  rig.tell({ type: 'renewed' });
  await sure;
  expect(rig.standing.isHealthy).toBe(true);
});

test('a link to the bus that falls silent is reported within a fifth of the timeout, and so is its return', async () => {
  const rig = standingWith();
  const answer = deferred();
  rig.start();
  await rig.clock.advance(1_000);
  expect(rig.membership.setBus.mock.calls).toEqual([[true]]);
  rig.flushed = answer.promise;
  await rig.clock.advance(2_000);
  expect(rig.membership.setBus).toHaveBeenLastCalledWith(false);
  answer.resolve();
  await rig.clock.advance(0);
  expect(rig.membership.setBus).toHaveBeenLastCalledWith(true);
});
