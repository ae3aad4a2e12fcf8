import { expect, test } from 'vitest';
import { PASS, planningEngine, plans, READS, step } from '../plans/script.js';
import { addTool } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { IDS, journalIn, storeWith } from './journal.js';

/** Runs a request to its end, under the program that `setUp` completes. */
async function play(dataDir, script, request, setUp) {
  const { engine, sent } = await planningEngine(script, { dataDir });
  engine.onPlanReview(() => ({ action: 'approve' }));
  await setUp(engine);
  const output = await engine.run(request, IDS);
  await engine.dispose();
  return { output, sent };
}

function diedAfter(dataDir, isLast) {
  const records = journalIn(dataDir);
  return storeWith(dataDir, records.slice(0, records.findIndex(isLast) + 1));
}

const rewriting = (text) => (engine) =>
  engine.hooks.register('beforeIntentAnalysis', ({ data }) => ({
    type: 'replace',
    data: JSON.parse(JSON.stringify(data).replace('plan it', text)),
  }));

test.each([
  ['added', 'plan it', 'plan for Bo'],
  ['changed', 'plan for Al', 'plan for Bo'],
  ['removed', 'plan for Al', 'plan it'],
])(
  'an adopted plan quotes the same request after a hook that rewrites it is %s',
  async (_, before, after) => {
    const dataDir = scratchFolder();
    const plan = plans([step('a', 'send', { input: { text: '{{request}}' } })]);
    await play(dataDir, [plan, 'Done', PASS], 'plan it', rewriting(before));

    const cut = diedAfter(dataDir, ({ type }) => type === 'plan-result');
    const { output, sent } = await play(cut, ['Done', PASS], 'plan it', rewriting(after));
    expect(output.status).toBe('success');
    expect(sent).toEqual([{ text: before }]);
  },
);

test('a tool that takes the name of an agent at work does not run in its place', async () => {
  const dataDir = scratchFolder();
  const calling = (name, input) => ({ toolCalls: [{ name, input }] });
  const script = [calling('clerk', { task: 'Pay' }), calling('send', {}), 'Paid', 'Done'];
  await play(dataDir, script, 'Pay', (engine) =>
    engine.registry.register({ kind: 'agent', name: 'clerk', description: 'Pays', instructions: 'Pay.' }),
  );

  let ran: unknown[] = [];
  const cut = diedAfter(dataDir, ({ type }) => type === 'tool-result');
  const { output } = await play(cut, ['Done'], 'Pay', async (engine) => {
    ran = await addTool(engine, 'clerk', () => 'Paid again', READS);
  });
  expect(output.error).toMatchObject({ code: 'REPLAY_DIVERGED', details: { step: 'main/1/0' } });
  expect(ran).toEqual([]);
});
