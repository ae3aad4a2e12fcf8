import { Engine, GanglionError } from 'ganglion';
import { ManualClock } from 'ganglion/testing';
import { expect, test } from 'vitest';
import { addTool, callTo, lastText, scriptedEngine, testEngine, untilAbort } from '../support/engine.js';

const DAY = 86_400_000;

test('advancing fires timers at their own times, and skipping fires each once', async () => {
  const clock = new ManualClock(1_000);
  const fired = [];
  const stop = clock.every(10, () => fired.push(`every ${clock.monotonic()}`));
  clock.after(15, () => fired.push(`after ${clock.now()}`));
  clock.after(5, () => fired.push('cancelled'))();
  await clock.advance(25);
  await clock.skip(100);
  stop();
  await clock.advance(100);
  expect(fired).toEqual(['every 10', 'after 1015', 'every 20', 'every 125']);
  await expect(clock.advance(-1)).rejects.toThrow('cannot move by -1 ms');
});

test("a run's ids and times are the given ones", async () => {
  let count = 0;
  const { engine, events } = scriptedEngine(['Hi.'], {
    clock: new ManualClock(5_000),
    newId: () => `id${++count}`,
  });
  const { sessionId, requestId, traceId, metadata } = await engine.run('Hello');
  expect([sessionId, requestId, traceId, metadata.durationMs]).toEqual(['id1', 'id2', 'id3', 0]);
  expect(new Set(events.map(({ timestamp }) => timestamp))).toEqual(new Set([5_000]));
  expect(events.at(-1).runId).toMatch(/^id\d+$/);
  expect(await engine.tasks.submit('examples/add')).toBe(`id${count}`);
});

test("a provider's retry and a tool's time limit wait for the clock", async () => {
  const clock = new ManualClock();
  const down = () => {
    throw new GanglionError('PROVIDER_UNAVAILABLE', 'Down.');
  };
  const { engine, model } = scriptedEngine([down, callTo('hang'), lastText], {
    clock,
    models: { retryDelayMs: 60_000 },
  });
  const calls = await addTool(engine, 'hang', (_, { signal }) => untilAbort(signal), { timeout: 600_000 });
  const running = engine.run('Go');
  await expect.poll(() => model.requests.length).toBe(1);
  await clock.advance(30_000);
  await expect.poll(() => calls.length).toBe(1);
  await clock.skip(600_000);
  expect((await running).content).toContain('did not finish within 600000 ms');
});

test('a task meets its deadline by the clock', async () => {
  const clock = new ManualClock();
  const engine = testEngine({ clock });
  const id = await engine.tasks.submit('examples/add');
  await clock.skip(DAY + 1);
  await expect.poll(async () => (await engine.tasks.get(id)).status).toBe('failed');
});

test('a token expires by the clock, and its id stays random', async () => {
  const clock = new ManualClock();
  let count = 0;
  const engine = testEngine({ clock, newId: () => `id${++count}` });
  const token = await engine.issueToken({ service: true, uses: ['admin'], expiresInMs: DAY });
  expect(JSON.parse(Buffer.from(token.split('.')[1], 'base64url').toString()).jti).toHaveLength(36);
  const { url } = await engine.listen({ port: 0 });
  const status = async () =>
    (await fetch(`${url}/v1/sessions`, { headers: { authorization: `Bearer ${token}` } })).status;
  expect(await status()).toBe(200);
  await clock.skip(2 * DAY);
  expect(await status()).toBe(401);
});

test('a clock that lacks a method is refused', () => {
  expect(() => new Engine({ clock: { now: Date.now } })).toThrow(/clock.*now, monotonic, after and every/);
});
