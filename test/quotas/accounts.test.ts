import fc from 'fast-check';
import { expect, test } from 'vitest';
import { charge, spentOn, take } from '../../src/auth/quotas/account.js';
import { Accounts } from '../../src/auth/quotas/accounts.js';
import { MemoryTable } from '../../src/store/local/tables.js';
import { systemClock } from '../../src/util/clock.js';

const dollar = { dollars: 1, input: 0, output: 0 };
const spend = (account, now) => charge(account, dollar, now, now);

/** A store whose writes of accounts meet these fates in turn. */
function storeWith(fates: string[] = []) {
  const [accounts, holders] = [new MemoryTable(systemClock), new MemoryTable(systemClock)];
  const replace = accounts.replace.bind(accounts);
  const late = [];
  accounts.replace = async (...args) => {
    const fate = fates.shift() ?? 'done';
    if (fate === 'late') late.push(() => replace(...args));
    const isReplaced = ['done', 'reply lost'].includes(fate) && (await replace(...args));
    if (fate !== 'done') throw new Error('no answer');
    return isReplaced;
  };
  return { table: (name) => (name === 'accounts' ? accounts : holders), holders, late };
}

test('each change counts once, whichever writes are lost, late or unanswered', async () => {
  const samples = fc.sample(
    fc.array(fc.constantFrom('done', 'lost', 'reply lost', 'late'), { maxLength: 3 }),
    { seed: 1, numRuns: 100 },
  );
  await Promise.all(
    samples.map(async (fates) => {
      const store = storeWith([...fates]);
      const nodes = [1, 2].map(() => new Accounts(store, systemClock, 10_000));
      await Promise.allSettled([...nodes, ...nodes].map((node) => node.change('ann', spend)));
      for (const node of nodes)
        await expect
          .poll(() => node.change('ann', () => true).catch(() => false), { timeout: 10_000 })
          .toBe(true);
      for (const arrive of store.late) await arrive();
      expect(await nodes[0].change('ann', spentOn), fates.join()).toBe(4);
    }),
  );
});

test('a process that is gone is charged the reservations of the calls that it began, and holds nothing', async () => {
  const store = storeWith();
  const [gone, other] = [1, 2].map(() => new Accounts(store, systemClock, 10_000));
  await gone.change('ann', (account, now) => {
    take(account, { id: 'begun', holder: gone.holder, most: dollar, startedAt: now }, {}, now);
    take(account, { id: 'waiting', holder: gone.holder, most: dollar }, {}, now);
    take(account, { id: 'run', holder: gone.holder, place: { quota: 'activeRuns', name: 's' } }, {}, now);
  });
  await gone.stop();
  expect(await other.change('ann', (account, now) => [spentOn(account, now), account.holds])).toEqual([
    1,
    [],
  ]);
});

test("in a cluster a node's holds last as long as its membership, which an outage of the store does not end", async () => {
  const members = new Set(['a~1', 'b~1', 'c~1']);
  const store = storeWith();
  const [a, b, c] = [...members].map(
    (member) =>
      new Accounts(
        { ...store, membership: { member, isMember: async (name) => members.has(name) } },
        systemClock,
        10_000,
      ),
  );
  const place = { quota: 'activeRuns', name: 's' };
  await a.change('ann', (account, now) => take(account, { id: 'run', holder: a.holder, place }, {}, now));
  expect(await store.holders.entries()).toEqual([]);
  expect(await b.change('ann', ({ holds }) => holds.length)).toBe(1);
  members.delete('a~1');
  expect(await c.change('ann', ({ holds }) => holds.length)).toBe(0);
});
