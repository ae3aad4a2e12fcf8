import { expect, test } from 'vitest';
import { PASS, planningEngine, plans, SENDS, step } from '../plans/script.js';
import { addTool, callTo, lastText, scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { IDS } from './journal.js';

/** Runs a request, and calls `stop` while the start of its tool call is on its way to the disk. */
async function stoppedAtStart(engine, input, stop) {
  let stopped;
  engine.useEmitter({
    emit({ type }) {
      if (type === 'tool_call_start') stopped ??= stop();
    },
  });
  await engine.run(input, IDS);
  await stopped;
}

test('a side effect that a cancel kept from beginning is not said to be in doubt', async () => {
  const { engine, model, sent } = await planningEngine([callTo('send'), 'Next']);
  await stoppedAtStart(engine, 'Send it', () => engine.cancel('s'));
  await engine.run('And now?', { sessionId: 's' });
  expect(JSON.stringify(model.requests[1].messages)).toContain('send was not run');
  expect(sent).toEqual([]);
});

test('after a restart, a side effect that never began is carried out', async () => {
  const config = { dataDir: scratchFolder() };
  const before = await planningEngine([callTo('send')], config);
  await stoppedAtStart(before.engine, 'Send it', () => before.engine.dispose());

  const { engine, model, sent } = await planningEngine(['Sent.'], config);
  expect((await engine.run('Send it', IDS)).content).toBe('Sent.');
  expect(lastText(model.requests[0])).toBe('receipt-7');
  expect([before.sent, sent]).toEqual([[], [{}]]);
});

test('after a restart, a plan retries a side effect that never began', async () => {
  const config = { dataDir: scratchFolder() };
  const before = await planningEngine([plans([step('a', 'send')])], config);
  await stoppedAtStart(before.engine, 'plan it', () => before.engine.dispose());

  const { engine, sent } = await planningEngine(['Sent.', PASS], config);
  expect(await engine.run('plan it', IDS)).toMatchObject({ status: 'success', content: 'Sent.' });
  expect([before.sent, sent]).toEqual([[], [{}]]);
});

test.each([
  ['a newer message', 'SUPERSEDED', ['Next'], (engine) => engine.run('Never mind', { sessionId: 's' })],
  ['clearing', 'CANCELLED', [], (engine) => engine.sessions.clear('s')],
  ['deletion', 'CANCELLED', [], (engine) => engine.sessions.delete('s')],
])('%s ends a run that waits in the journal alone, for its follower too', async (_, code, script, act) => {
  const config = { dataDir: scratchFolder() };
  const before = scriptedEngine([{ ...callTo('pay'), usage: { input: 7, output: 3 } }], config);
  await addTool(before.engine, 'pay', () => 'paid', { ...SENDS, requiresApproval: true });
  for await (const { chunk } of (await before.engine.sessions.stream('Pay', IDS)).events)
    if (chunk.type === 'approval-request') break;
  await before.engine.dispose();

  const { engine } = scriptedEngine(script, config);
  let last;
  for await (const { chunk } of await engine.sessions.follow('s', { requestId: 'r' })) {
    if (chunk.type === 'approval-request') await act(engine);
    last = chunk;
  }
  expect(last.output).toMatchObject({ error: { code }, metadata: { tokenUsage: { total: 10 } } });
});
