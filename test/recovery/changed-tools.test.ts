import { defineTool } from 'ganglion';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { PASS, planningEngine, plans, SENDS, step, verdict } from '../plans/script.js';
import { scratchFolder } from '../support/folders.js';
import { IDS, journalIn, storeWith } from './journal.js';

const generated = z.string().default(() => crypto.randomUUID());
const charge = (name, input = { order: 17 }) => plans([step('a', name, { input })]);

/** Runs a request with one tool, whose schema has `fields` beside the order's number. */
async function runWith(dataDir, script, { name = 'charge', fields = {}, ...traits }) {
  const { engine } = await planningEngine(script, { dataDir });
  const [ran, asked] = [[], []];
  const input = z.object({ order: z.number(), ...fields });
  const execute = (given) => ran.push(given);
  await engine.registry.register(
    defineTool({ name, description: name, input, execute, ...SENDS, ...traits }),
  );
  engine.onApproval((request) => asked.push(request.input) > 0);
  const { status, error } = await engine.run('plan it', IDS);
  await engine.dispose();
  return { ending: error?.code ?? status, ran, asked };
}

/** A store whose run, with the tool as given, died after the first record of this type. */
async function diedAfter(type, tool) {
  const dataDir = scratchFolder();
  await runWith(dataDir, [charge('charge'), 'Done', PASS], tool);
  const records = journalIn(dataDir);
  return storeWith(dataDir, records.slice(0, records.findIndex((record) => record.type === type) + 1));
}

const replanned = (plan) => ['Draft', verdict('planning_issue', 'Again'), plan, 'Done', PASS];
const STOPPED = { ending: 'REPLAY_DIVERGED', ran: [], asked: [] };
const IN_REGION = { fields: { region: z.string() } };

test.each([
  [
    'a new name, with a generated default',
    { fields: { token: generated } },
    { name: 'bill', fields: { token: generated } },
    charge('bill'),
  ],
  ['a new name that is not idempotent', { idempotent: true }, { name: 'bill' }, charge('bill')],
  ['a field that is now required', {}, IN_REGION, charge('charge', { order: 17, region: 'north' })],
])('a new plan does not repeat a side effect under %s', async (_, before, after, plan) => {
  expect(await runWith(await diedAfter('tool-result', before), replanned(plan), after)).toEqual(STOPPED);
});

test('a new plan may call a changed tool for something else', async () => {
  const input = { order: 18, region: 'north' };
  const script = replanned(charge('charge', input));
  expect(await runWith(await diedAfter('tool-result', {}), script, IN_REGION)).toMatchObject({
    ending: 'success',
    ran: [input],
  });
});

test('an approved input that no longer fits ends the run, though the tool has stopped asking', async () => {
  const dataDir = await diedAfter('approval-result', { requiresApproval: true });
  expect(await runWith(dataDir, [], IN_REGION)).toEqual(STOPPED);
});

test.each([true, false])(
  'a call that was approved with a field is asked about again once the tool drops that (it still asks: %s)',
  async (requiresApproval) => {
    const before = { requiresApproval: true, fields: { dryRun: z.boolean().default(true) } };
    const dataDir = await diedAfter('approval-result', before);
    const input = { order: 17 };
    expect(await runWith(dataDir, ['Done', PASS], { requiresApproval })).toEqual({
      ending: 'success',
      asked: [input],
      ran: [input],
    });
  },
);

test.each([true, false])(
  'nobody is asked about a started call that has gained a default (it asked before: %s)',
  async (requiresApproval) => {
    const dataDir = await diedAfter('tool-start', { idempotent: true, requiresApproval });
    const after = { idempotent: true, requiresApproval: true, fields: { token: generated } };
    expect(await runWith(dataDir, [], after)).toEqual(STOPPED);
  },
);
