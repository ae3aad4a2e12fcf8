import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { redisAt, restoreRedis } from '../journal/rig.js';
import { ROOT, scratchFolder } from '../support/folders.js';

export const SAMPLES = join(ROOT, 'test/fixtures/release-0.1.0');
export const readJson = (name: string) => JSON.parse(readFileSync(join(SAMPLES, name), 'utf8'));

/** By store, what gives the settings of a fresh copy of the samples. */
export const restorers = (servers) => ({
  async local() {
    const dataDir = scratchFolder();
    cpSync(join(SAMPLES, 'local'), dataDir, { recursive: true });
    return { dataDir };
  },
  async redis() {
    // A stale time of last contact would pass for an outage, and the dead node would get its grace.
    const { 'ganglion:heard': _, ...dump } = readJson('redis.json');
    await restoreRedis(redisAt(servers.redis.url), dump);
    return { store: { url: servers.redis.url } };
  },
});
