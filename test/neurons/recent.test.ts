import { describe, expect, test, vi } from 'vitest';
import { RecentTools } from '../../src/actors/neurons/recent.js';
import { audiencesOf } from '../../src/protocol/identity.js';
import { systemClock } from '../../src/util/clock.js';
import { storeFor } from '../store/stores.js';
import { useDeployments } from '../support/servers.js';

const offer = (type, audience, more = {}) => ({
  capability: { type, scope: 'any', concurrency: 1, description: type, ...more },
  audience,
});

describe.each(useDeployments())('recent tools, $name', ({ settings }) => {
  test("a user's are read without other users', and do not grow with past neurons", async () => {
    const store = await storeFor(settings());
    const recent = new RecentTools(store, systemClock);
    const own = [
      offer('core/a', 'any'),
      offer('core/a', 'any', { requiresApproval: true }),
      offer('core/b', 'any'),
      offer('user/ann/c', 'user:ann'),
    ];
    const all = [...own, ...own, ...own, offer('user/bob/d', 'user:bob')];
    await Promise.all(all.map((each) => recent.remember([each])));
    await recent.offeredTo([]);

    const lists = vi.spyOn(Object.getPrototypeOf(store.table('recent-tools')), 'entries');
    const found = await recent.offeredTo(['any', 'user:ann']);
    expect(found).toHaveLength(own.length);
    expect(found).toEqual(expect.arrayContaining(own));
    expect(lists).not.toHaveBeenCalled();
    lists.mockRestore();
  });

  test('the oldest go when they are too large together', async () => {
    const recent = new RecentTools(await storeFor(settings()), systemClock);
    const inputSchema = { enum: Array(80_000).fill({}) };
    for (const name of 'abcde') await recent.remember([offer(`org/o/${name}`, 'org:o', { inputSchema })]);
    expect((await recent.offeredTo(['org:o'])).map(({ capability }) => capability.type.at(-1))).toEqual([
      ...'edcb',
    ]);
  });

  test("release 0.1's entry of an organisation's user goes to no namesake", async () => {
    const store = await storeFor(settings());
    const ann = { userId: 'ann', orgId: 'acme' };
    const offered = [offer('user/ann/a', 'user:ann', { scope: { onBehalfOf: 'ann' } })];
    const holder = JSON.stringify([false, false, 'acme', 'ann']);
    await store.table('recent-neurons').set('n', JSON.stringify(offered));
    await store.table('neuron-owners').set('n', JSON.stringify({ holder, generation: 1 }));
    const recent = new RecentTools(store, systemClock);
    expect(await recent.offeredTo(audiencesOf({ ...ann, orgId: 'other' }))).toEqual([]);
    expect(await recent.offeredTo(audiencesOf(ann))).toHaveLength(1);
    await recent.forget(ann);
    expect(await recent.offeredTo(audiencesOf(ann))).toEqual([]);
  });

  test("release 0.1's entries are taken over", async () => {
    const store = await storeFor(settings());
    const offered = [offer('core/a', 'any')];
    await store.table('recent-neurons').set('n', JSON.stringify(offered));
    expect(await new RecentTools(store, systemClock).offeredTo(['any'])).toEqual(offered);
    expect(await store.table('recent-neurons').entries()).toEqual([]);
  });
});
