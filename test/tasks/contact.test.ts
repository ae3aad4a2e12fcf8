import { ManualClock } from 'ganglion/testing';
import { expect, test } from 'vitest';
import { Contact } from '../../src/actors/tasks/contact.js';
import { deferred } from '../../src/util/waiting.js';

/** A node whose link to the bus stalls without a word, until the test lets it answer. */
function stalled() {
  const clock = new ManualClock();
  const answered = deferred();
  const bus = { watch() {}, flush: () => answered.promise };
  const host = {
    clock,
    bus,
    config: { bus: { url: 'nats://bus' } },
    store: {},
    standing: { isHealthy: true },
  };
  return { clock, heal: answered.resolve, contact: new Contact(host, () => {}) };
}

test("a neuron's silence that ends during a stall which nothing has noticed yet starts afresh", async () => {
  const { clock, heal, contact } = stalled();
  let hasExpired = false;
  contact.after(1_000, () => {
    hasExpired = true;
  });
  await clock.skip(1_000);
  await clock.skip(3_000);
  heal();
  await clock.skip(1_000);
  expect(hasExpired).toBe(false);
  await clock.skip(7_000);
  expect(hasExpired).toBe(true);
});

test('a sweep expires no lease unless the bus has just answered', async () => {
  const { clock, heal, contact } = stalled();
  const sweep = () => contact.probe(async (steadyForMs) => steadyForMs);
  const first = sweep();
  await clock.skip(2_001);
  expect([await first, await sweep()]).toEqual([0, 0]);
  heal();
  await clock.skip(0);
  await clock.skip(8_000);
  expect(await sweep()).toBe(3_000);
});
