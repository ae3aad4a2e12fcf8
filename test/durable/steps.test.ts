import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { z } from 'zod';
import { digestOf, Key } from '../../src/durable/keys.js';
import { Kind } from '../../src/durable/kind.js';
import { StepLog } from '../../src/durable/log.js';
import { expire, Steps, settle } from '../../src/durable/steps.js';
import { GanglionError } from '../../src/protocol/errors.js';
import { parseRecord } from '../../src/protocol/journal.js';
import { MemoryTimers } from '../../src/store/local/timers.js';
import { systemClock } from '../../src/util/clock.js';
import { ROOT } from '../support/folders.js';

const WORK = new Kind('work', { input: z.string(), value: z.string() });
const KEY = Key.of({ name: 'first' });
const never = () => new Promise(() => {});

/** An attempt at a run whose store has `stored`. Only what is flushed gets there. */
function attempt(stored: string[] = [], timers = new MemoryTimers()) {
  const log = new StepLog();
  for (const line of stored) log.add(parseRecord(line, 'the test'));
  const queued = [];
  const controller = new AbortController();
  const journal = {
    sessionId: 's',
    requestId: 'r',
    log,
    timers,
    clock: systemClock,
    append: (record) => queued.push(JSON.stringify(record)) && log.add(record),
    flush: vi.fn(async () => void stored.push(...queued.splice(0))),
  };
  const stop = vi.fn();
  const steps = new Steps(journal, {
    signal: controller.signal,
    activeMs: () => 0,
    untilSure: async () => {},
    stop,
  });
  return {
    steps,
    journal,
    stored,
    stop,
    controller,
    again: () => journal.flush().then(() => attempt([...stored], timers)),
  };
}

describe('a step', () => {
  test('gives back its value or its error, and does no work again', async () => {
    const failing = Key.of({ name: 'second' });
    const first = attempt();
    await first.steps.step(WORK, KEY, { run: async () => 'done' });
    const thrown = new GanglionError('TOOL_TIMEOUT', 'Late');
    await expect(first.steps.step(WORK, failing, { run: () => Promise.reject(thrown) })).rejects.toBe(thrown);
    const { steps } = await first.again();
    expect(await steps.step(WORK, KEY, { run: never })).toBe('done');
    await expect(steps.step(WORK, failing, { run: never })).rejects.toMatchObject(thrown.toJSON());
  });

  test.each([
    [{ name: 'wire', digest: 'a' }, 'would be "wire"'],
    [{ name: 'mail', digest: 'b' }, 'has other input'],
  ])('is not given the record of %j', async (identity, problem) => {
    const first = attempt();
    await first.steps.step(WORK, KEY, { identity: { name: 'mail', digest: 'a' }, run: async () => 'sent' });
    const { steps, stop } = await first.again();
    const diverged = {
      code: 'REPLAY_DIVERGED',
      message: expect.stringContaining(problem),
      details: { step: 'first' },
    };
    await expect(steps.step(WORK, KEY, { identity, run: never })).rejects.toMatchObject(diverged);
    expect(stop.mock.calls).toMatchObject([[diverged]]);
  });

  test.each([
    ['is repeated', {}, {}, 'again'],
    ['is in doubt if it was to run once', { once: true }, {}, 'OUTCOME_UNKNOWN'],
    ['is in doubt if it is now to run once', {}, { once: true }, 'OUTCOME_UNKNOWN'],
    ['is rejoined if it can be', { once: true }, { once: true, canRejoin: async () => true }, 'again'],
  ])('that a crash cut short %s', async (_, before, after, outcome) => {
    const first = attempt();
    await new Promise(
      (began) => void first.steps.step(WORK, KEY, { input: 'x', ...before, run: () => never(began()) }),
    );
    expect(first.journal.flush.mock.calls).toEqual([[{ sync: before.once }]]);
    const step = attempt(first.stored).steps.step(WORK, KEY, {
      input: 'x',
      ...after,
      run: async () => 'again',
    });
    expect(await step.catch(({ code }) => code)).toBe(outcome);
  });

  test('that is stopped before its work begins is as if it had never started', async () => {
    const first = attempt();
    const stopped = first.steps.step(WORK, KEY, { input: 'x', once: true, run: never });
    first.controller.abort(new Error('Stopped'));
    await expect(stopped).rejects.toThrow('Stopped');
    const { steps } = await first.again();
    expect(await steps.step(WORK, KEY, { input: 'x', once: true, run: async () => 'done' })).toBe('done');
  });

  test('whose stored value is damaged says which', async () => {
    const line = JSON.stringify({
      type: 'work-result',
      requestId: 'r',
      at: 1,
      key: 'first',
      identity: {},
      value: 7,
    });
    await expect(attempt([line]).steps.step(WORK, KEY, { run: never })).rejects.toMatchObject({
      code: 'STORE_CORRUPT',
      message: expect.stringContaining('"first"'),
    });
  });
});

describe('a wait', () => {
  const waitIn = ({ steps, controller }, more = {}) => {
    let waiting;
    const began = new Promise((resolve) => {
      const attend = (ended) => resolve() ?? ended;
      waiting = steps.wait(WORK, KEY, { input: 'x', signal: controller.signal, attend, ...more });
    });
    return { began, waiting };
  };

  test('ends with the first value that it is given, once that is stored', async () => {
    const first = attempt();
    const { began, waiting } = waitIn(first);
    await began;
    expect(['yes', 'no'].map((value) => settle(first.journal, WORK, KEY.text, value))).toEqual([true, false]);
    expect(await waiting).toBe('yes');
    expect(await waitIn(attempt(first.stored)).waiting).toBe('yes');
  });

  test('keeps the time that it was first given, in the store, and can be ended with no run in memory', async () => {
    const first = attempt();
    await waitIn(first, { timeoutMs: 60_000 }).began;
    const second = await first.again();
    await waitIn(second, { timeoutMs: 1e9 }).began;
    const [timer, ...others] = await second.journal.timers.due(Number.MAX_VALUE, 9);
    expect([timer.sessionId, others]).toEqual(['s', []]);
    const idle = await second.again();
    expect([expire(idle.journal, timer.dueAt - 1), expire(idle.journal, timer.dueAt)]).toEqual([false, true]);
    expect(await waitIn(await idle.again()).waiting).toBeUndefined();
  });
});

test('a choice is made once', async () => {
  const first = attempt();
  first.steps.choose(WORK, KEY, () => 'old');
  expect((await first.again()).steps.choose(WORK, KEY, () => 'new')).toBe('old');
});

test('a digest does not depend on the order of keys', () => {
  expect(digestOf({ a: 1, b: { c: 2, d: [1, 2] } })).toBe(digestOf({ b: { d: [1, 2], c: 2 }, a: 1 }));
  expect(digestOf({ d: [1, 2] })).not.toBe(digestOf({ d: [2, 1] }));
});

test("nothing but the kernel and the reader of format 1 looks into a run's records, or takes a key apart", () => {
  const LOOKS =
    /\b(Start|Result)Record\b|['`}](?:(?:tool|model|approval|plan|round)-|-)(start|result)['`]|\bkindOf\b|\b(key|thread)(\.text)?\.(split|startsWith|includes|slice|match)\(/;
  const OF_RUNS = ['agent', 'plans', 'phases', 'context', 'durable', 'actors/sessions'];
  const readers = OF_RUNS.flatMap((folder) =>
    readdirSync(join(ROOT, 'src', folder), { recursive: true })
      .map((file) => `${folder}/${file.replaceAll('\\', '/')}`)
      .filter((file) => file.endsWith('.ts') && LOOKS.test(readFileSync(join(ROOT, 'src', file), 'utf8'))),
  );
  expect(readers.filter((file) => !file.startsWith('durable/'))).toEqual(['context/format-1.ts']);
});
