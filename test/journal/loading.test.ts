import { readSync } from 'node:fs';
import { Redis } from 'ioredis';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Conversation } from '../../src/context/conversation.js';
import { storeFor } from '../store/stores.js';
import { scriptedEngine, untilAbort } from '../support/engine.js';
import { useDeployments } from '../support/servers.js';
import { ask, echoing, lastPrompt } from './rig.js';

vi.mock('node:fs', async (original) => {
  const fs = await original();
  return { ...fs, readSync: vi.fn(fs.readSync) };
});

/** The bytes that `work` takes from journal files or streams. */
async function bytesRead(work) {
  const ranges = ['xrange', 'xrevrange'].map((name) => vi.spyOn(Redis.prototype, name));
  onTestFinished(() => ranges.forEach((spy) => void spy.mockRestore()));
  for (const spy of [readSync, ...ranges]) spy.mockClear();
  await work();
  const replies = await Promise.all(ranges.flatMap(({ mock }) => mock.results.map(({ value }) => value)));
  return readSync.mock.results.reduce((sum, { value }) => sum + value, replies.flat(3).join('').length);
}

/** Writes sessions of many turns, each a copy of a real one. `keep` compresses the history every ten turns. */
async function seed(shared, turnsBySession, { keep } = {}) {
  const { engine } = echoing(shared);
  await ask(engine, 'TURN', 'NAME');
  await engine.dispose();
  const { journals } = await storeFor(shared);
  const [head, ...turn] = await journals.read('NAME');
  for (const [sessionId, turns] of Object.entries(turnsBySession)) {
    const copy = (record, n) =>
      JSON.parse(JSON.stringify(record).replaceAll('NAME', sessionId).replaceAll('TURN', `t${n}`));
    const { journal } = await journals.open(sessionId);
    const conversation = new Conversation(journal, []);
    conversation.record(copy(head));
    for (let n = 1; n <= turns; n++) {
      if (keep && n % 10 === 1) conversation.checkpoint(conversation.history.slice(-keep));
      for (const record of turn) conversation.record(copy(record, n));
    }
    await journal.close();
  }
  return journals;
}

describe.each(useDeployments())('waking a session, $name', ({ settings }) => {
  test('reads no more after 1,000 turns than after 50, for a new request or a repeat of the last', async () => {
    const shared = settings();
    await seed(shared, { young: 50, old: 1_000 }, { keep: 2 });
    const { engine, model } = echoing(shared);
    await ask(engine, 'warm up', 'other');
    const wake = (sessionId, last) =>
      bytesRead(async () => {
        expect((await ask(engine, last, sessionId)).content).toBe(`Re ${last}`);
        await ask(engine, 'next', sessionId);
      });
    const [young, old] = [await wake('young', 't50'), await wake('old', 't1000')];
    expect(young).toBeGreaterThan(0);
    expect(old).toBeLessThan(young * 1.5);
    expect(await bytesRead(() => engine.sessions.read('old'))).toBeGreaterThan(old * 20);
    expect(model.requests).toHaveLength(3);
    expect(lastPrompt(model).slice(0, 3)).toEqual(['t990', 'Re t990', 't991']);
  });

  test('loads few records though the history was never compressed, and forgets none of it', async () => {
    const shared = settings();
    const journals = await seed(shared, { s: 300 });
    const { journal, records } = await journals.open('s');
    await journal.close();
    expect(records.length).toBeLessThan(205);
    const { engine, model } = echoing(shared);
    await ask(engine, 'next');
    expect(lastPrompt(model)).toHaveLength(601);
  });

  test('read, export, fork and a repeated requestId reach behind the checkpoint', async () => {
    const shared = settings();
    await seed(shared, { s: 25 }, { keep: 2 });
    const { engine, model } = echoing(shared);
    expect((await ask(engine, 't3')).content).toBe('Re t3');
    expect(model.requests).toHaveLength(0);
    expect((await engine.sessions.read('s')).turns).toHaveLength(25);
    expect(await engine.sessions.export('s')).toContain('Re t1\n');

    for (let at = 1; at <= 25; at++) {
      const fork = await engine.sessions.fork('s', { at });
      expect((await engine.sessions.read(fork)).turns).toHaveLength(at);
      expect(await ask(engine, 't1', fork)).toMatchObject({ content: 'Re t1', sessionId: fork });
      // The original has this requestId, and the fork must not.
      await ask(engine, `t${at + 1}`, fork);
      expect(lastPrompt(model).slice(-2)).toEqual([`Re t${at}`, `t${at + 1}`]);
    }
  });

  test('a request that clearing gave up does not run when it is sent again', async () => {
    const shared = settings();
    const first = scriptedEngine([(_, { signal }) => untilAbort(signal)], shared);
    const interrupted = ask(first.engine, 'r');
    await expect.poll(() => first.model.requests.length).toBe(1);
    await Promise.all([first.engine.dispose(), interrupted]);

    for (const act of ['clear', 'clear', 'ask']) {
      const { engine } = echoing({ ...shared, sessions: { autoResume: false } });
      if (act === 'clear') await engine.sessions.clear('s');
      else expect((await ask(engine, 'r')).error).toMatchObject({ code: 'SUPERSEDED' });
      await engine.dispose();
    }
  });
});
