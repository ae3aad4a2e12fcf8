import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { configKeys } from '../support/config-keys.js';
import { ROOT } from '../support/folders.js';

test('the configuration page has every key with its default, and no other', () => {
  const page = readFileSync(join(ROOT, 'docs/configuration.md'), 'utf8');
  const rows = [...page.matchAll(/^\| `(\S+)` \| .*? \| (.*?) \|/gm)].map(([, key, shown]) => [key, shown]);
  const keys = configKeys().map(({ key, schema }) => [
    key,
    schema.default === undefined ? '–' : `\`${JSON.stringify(schema.default)}\``,
  ]);
  expect(Object.fromEntries(rows)).toEqual(Object.fromEntries(keys));
});
