import { onTestFinished } from 'vitest';
import { resolveConfig } from '../../src/config/config.js';
import { silentLogger } from '../../src/protocol/logger.js';
import { openStore } from '../../src/store/open.js';

/** Opens the store that engine settings name, and closes it when the test ends. */
export async function storeFor(settings, gateway = {}) {
  const config = resolveConfig({ ...settings, gateway: { retryDelayMs: 0, ...gateway } }, {});
  const store = await openStore(config, crypto.randomUUID(), silentLogger);
  onTestFinished(() => store.close());
  return store;
}

export const AWKWARD_IDS = [
  '',
  'a.b',
  'my worker',
  '*',
  '>',
  '../../x',
  'A',
  'a',
  '_41',
  '{tag}',
  '😀',
  '\ud800',
  '\0\n',
  'x'.repeat(5000),
];
