import { contentsOf, redisAt, restoreRedis } from '../journal/rig.js';
import { scratchFolder } from '../support/folders.js';
import { IDS, journalIn, storeWith } from './journal.js';

/** An empty store. `cutter` gives a function that makes it anew as it is by then, but with `records` for its journal. */
export function localStore(dataDir = scratchFolder()) {
  return {
    settings: { dataDir },
    journal: async () => journalIn(dataDir),
    cutter: async () => async (records) => localStore(storeWith(dataDir, records)),
  };
}

/** As {@link localStore}. Each cut takes the place of the one before. */
export function redisStore(url) {
  const redis = redisAt(url);
  const prefix = `t${crypto.randomUUID().slice(0, 8)}`;
  const [stream, owner] = ['journal', 'owner'].map((name) => `{${prefix}:session:${IDS.sessionId}}:${name}`);
  const store = {
    settings: { store: { url, prefix } },
    journal: async () => (await redis.xrange(stream, '-', '+')).map(([, [, text]]) => JSON.parse(text)),
    async cutter() {
      // A stale time of last contact would pass for an outage, and the dead owner would get its grace.
      const { [`{${prefix}:nodes}:heard`]: _, ...whole } = await contentsOf(store.settings);
      return async ({ length }) => {
        await restoreRedis(redis, {
          ...whole,
          [stream]: { type: 'stream', value: whole[stream].value.slice(0, length) },
          [owner]: { type: 'hash', value: { ...whole[owner].value, node: 'dead', length } },
        });
        return store;
      };
    },
  };
  return store;
}
