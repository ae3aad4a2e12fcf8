import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { arbitraries, MockProviderAdapter, PathRunner, pathsOf } from 'ganglion/testing';
import { expect, onTestFinished, test } from 'vitest';
import { openShop } from './shop.js';

async function testShop(config = {}) {
  const dataDir = mkdtempSync(join(tmpdir(), 'shop-'));
  const shop = await openShop({ dataDir, logLevel: 'silent', ...config });
  onTestFinished(() => shop.close().then(() => rmSync(dataDir, { recursive: true })));
  return shop;
}

const throughApproval = pathsOf('tool-loop').filter(({ description }) =>
  description.includes('awaitingApproval'),
);

for (const path of throughApproval) {
  test(`a refund is made only once it is approved: ${path.description}`, async () => {
    const stop = new AbortController();
    const runner = new PathRunner(path, ({ event }, actor) => {
      if (event.type === 'CANCEL') stop.abort();
      if (event.type.startsWith('xstate.error.')) actor.send(event);
    });
    const mock = new MockProviderAdapter([
      { toolCalls: [{ name: 'core/refund', input: { amount: 5 } }] },
      'Done.',
    ]);
    const { engine, refunds } = await testShop({ providers: { mock }, inspect: runner.inspect });

    await Promise.all([engine.run('Refund my order', { signal: stop.signal }), runner.finished()]);
    const isStopped = ['cancelled', 'failed'].includes(path.steps.at(-1).state);
    expect(refunds).toEqual(isStopped ? [] : [5]);
  });
}

test('whatever the model asks for, no refund is negative or large', async () => {
  const { engine, refunds } = await testShop();
  const input = fc.record({ amount: fc.integer({ min: -50, max: 200 }) });
  const scripts = arbitraries(fc).script({ 'core/find': input, 'core/refund': input });

  await fc.assert(
    fc.asyncProperty(scripts, async (script) => {
      const before = refunds.length;
      engine.useProvider(new MockProviderAdapter(script));
      await engine.run('Refund my order');
      expect(refunds.slice(before).filter((amount) => amount <= 0 || amount > 100)).toEqual([]);
    }),
    { seed: 1, numRuns: 50 },
  );
  expect(refunds.length).toBeGreaterThan(0);
});
