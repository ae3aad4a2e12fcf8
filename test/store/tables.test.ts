import { describe, expect, test } from 'vitest';
import { useStores } from '../support/servers.js';
import { AWKWARD_IDS, storeFor } from './stores.js';

describe.each(useStores())('tables, $name', ({ settings }) => {
  describe.each([false, true])('volatile: %s', (volatile) => {
    const open = async () => (await storeFor(settings())).table('t', { volatile });

    test('keeps a value under any key until it is deleted', async () => {
      const table = await open();
      for (const [index, key] of AWKWARD_IDS.entries()) await table.set(key, `${index}`);
      await table.delete('a');
      const expected = AWKWARD_IDS.map((key, index) => [key, `${index}`]).filter(([key]) => key !== 'a');
      expect(new Map(await table.entries())).toEqual(new Map(expected));
      expect(await table.get('a')).toBeUndefined();
    });

    test('of two replacements of one value, the first wins', async () => {
      const table = await open();
      for (const [from, to] of [
        [undefined, 'a'],
        ['a', 'b'],
      ]) {
        const replaced = await Promise.all([table.replace('k', from, to), table.replace('k', from, 'lost')]);
        expect([...replaced, await table.get('k')]).toEqual([true, false, to]);
      }
    });

    test('the first claim wins, until it expires', async () => {
      const table = await open();
      expect(await Promise.all([table.claim('k', 'first'), table.claim('k', 'second')])).toEqual([
        'first',
        'first',
      ]);
      await table.set('k', 'brief', { ttlMs: 5 });
      await expect.poll(() => table.claim('k', 'next')).toBe('next');
    });
  });
});
