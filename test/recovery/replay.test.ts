import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { GanglionError } from '../../src/protocol/errors.js';
import { PASS, planningEngine, plans, READS, SENDS, statuses, step, verdict } from '../plans/script.js';
import { addTool, callTo, lastText, scriptedEngine, testNeuron } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { IDS, journalIn, storeWith } from './journal.js';
import { COST, prose } from './scenarios.js';

/** A copy of the store, cut after the last record of this type whose key starts so. */
function cutAfter(dataDir, type, key) {
  const records = journalIn(dataDir);
  const index = records.findLastIndex((record) => record.type === type && record.key.startsWith(key));
  expect(index).toBeGreaterThan(0);
  return storeWith(dataDir, records.slice(0, index + 1));
}

test('a model call that had failed fails again, so the run does not take another way to the same side effect', async () => {
  const config = { dataDir: scratchFolder(), intent: { mode: 'llm' }, models: { maxRetries: 0 } };
  const outage = { error: new GanglionError('PROVIDER_UNAVAILABLE', 'Down.') };
  const before = await planningEngine([outage, callTo('send'), 'Sent.'], config);
  await before.engine.run('Send it', IDS);
  await before.engine.dispose();

  const recovered = ({ system }) => {
    if (system.startsWith('Classify')) return '{"complexity":"complex"}';
    return system.startsWith('You plan') ? plans([step('a', 'send')]) : 'Sent.';
  };
  const dataDir = cutAfter(config.dataDir, 'tool-result', 'main/');
  const { engine, sent } = await planningEngine(Array(5).fill(recovered), { ...config, dataDir });
  expect([(await engine.run('Send it', IDS)).content, sent]).toEqual(['Sent.', []]);
});

test('one step cannot spend the tokens that another had spent before the crash', async () => {
  const config = { dataDir: scratchFolder(), budget: { maxTokens: 100 } };
  const steps = [
    step('first', 'look'),
    { id: 'dear', kind: 'answer', description: 'Write', dependsOn: ['first'] },
    step('slow', 'slow'),
    step('late', 'send', { dependsOn: ['slow'] }),
    { id: 'end', kind: 'answer', description: 'Reply', dependsOn: ['dear', 'late'] },
  ];
  const script = [
    { text: plans(steps), usage: COST },
    { text: 'Long', usage: { input: 90, output: 10 } },
  ];
  const before = await planningEngine(script, config);
  const hasSpent = () => journalIn(config.dataDir).some(({ key }) => key === 'plan1:dear/1');
  await addTool(before.engine, 'slow', async () => void (await expect.poll(hasSpent).toBe(true)), READS);
  const whole = await before.engine.run('plan it', IDS);
  await before.engine.dispose();

  const dataDir = cutAfter(config.dataDir, 'tool-result', 'plan1:slow');
  const { engine, sent } = await planningEngine([], { ...config, dataDir });
  await addTool(engine, 'slow', () => 1, READS);
  expect([(await engine.run('plan it', IDS)).steps, sent]).toEqual([whole.steps, []]);
});

test('with failFast, steps that had completed are still reported, though replay reaches the failure first', async () => {
  const config = { dataDir: scratchFolder(), runtime: { failFast: true } };
  const steps = [step('bad', 'bad'), step('a', 'look'), step('b', 'send', { dependsOn: ['a'] })];
  const before = await planningEngine([plans(steps)], config);
  const failLast = async () => {
    await expect.poll(() => before.payloads('step_end')).toHaveLength(2);
    throw new Error('Broken');
  };
  await addTool(before.engine, 'bad', failLast, READS);
  await before.engine.run('plan it', IDS);
  await before.engine.dispose();

  const { engine } = await planningEngine([], {
    ...config,
    dataDir: cutAfter(config.dataDir, 'tool-result', 'plan1:bad'),
  });
  await addTool(engine, 'bad', () => 1, READS);
  expect(statuses(await engine.run('plan it', IDS))).toEqual(['failed', 'completed', 'completed', 'skipped']);
});

test('a large result that a new plan took over still reaches the next step whole', async () => {
  const config = { dataDir: scratchFolder(), memory: { contextTokenLimit: 4_000 } };
  const large = prose(2_000);
  const second = plans([step('a', 'order'), step('b', 'look', { input: { text: '{{a}}' } })]);
  const script = [
    plans([step('a', 'order')]),
    'Draft',
    verdict('planning_issue', 'Look at it'),
    second,
    'Done',
    PASS,
  ];
  const before = await planningEngine(script, config);
  await addTool(before.engine, 'order', () => large, SENDS);
  await before.engine.run('plan it', IDS);
  await before.engine.dispose();

  const dataDir = cutAfter(config.dataDir, 'tool-result', 'plan2:a');
  const { engine, looked } = await planningEngine(['Done', PASS], { ...config, dataDir });
  await addTool(engine, 'order', () => large, SENDS);
  await engine.run('plan it', IDS);
  expect(looked.map(({ text }) => text.length)).toEqual([large.length]);
});

test('a non-idempotent task that the store no longer has is not submitted again', async () => {
  let payments = 0;
  const payIn = async (dataDir, script) => {
    const { engine } = scriptedEngine(script, { dataDir });
    const neuron = await testNeuron(
      engine,
      { type: 'core/pay', description: 'Pays', ...SENDS },
      () => ++payments,
    );
    const output = await engine.run('Pay', IDS);
    await neuron.stop();
    await engine.dispose();
    return output.content;
  };
  const original = scratchFolder();
  await payIn(original, [callTo('core/pay'), lastText]);
  const dataDir = cutAfter(original, 'tool-start', 'main/');
  rmSync(join(dataDir, 'tasks'), { recursive: true });
  expect([await payIn(dataDir, [lastText]), payments]).toEqual([expect.stringContaining('unknown'), 1]);
});
