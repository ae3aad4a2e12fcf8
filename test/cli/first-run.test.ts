import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { DEFAULT_MODELS } from '../../src/providers/catalogue/defaults.js';
import { scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';
import { strictServer } from '../support/model-server.js';
import { runCli } from '../support/processes.js';

/** Longer than a tool's result may be, with the fault near its start. */
const SOURCE = `export const add = (a, b) => a - b;\n${'// 😀 A remark that fills the file and says nothing.\n'.repeat(1_500)}`;

/** A step that makes its call only if the last message has what a model would need to see. */
const after =
  (expected: string, name: string, input: object) =>
  ({ turns }) =>
    turns.at(-1).text.includes(expected)
      ? { calls: [{ name, input }], thinks: 12_000 }
      : `Stuck: ${turns.at(-1).text}`;

test.for([
  { provider: 'openai', newest: undefined },
  { provider: 'openai', newest: 'gpt-6.2-sol' },
  { provider: 'anthropic', newest: undefined },
  { provider: 'anthropic', newest: 'claude-fable-5-1' },
] as const)('init, then run edits a file: $provider, with --model $newest', async ({ provider, newest }) => {
  const server = await strictServer(provider, [
    after('Fix add', 'read-file', { path: 'sum.js' }),
    after('a - b', 'edit-file', { path: 'sum.js', oldString: 'a - b', newString: 'a + b' }),
    'Fixed.',
  ]);
  const prefix = provider.toUpperCase();
  const env = {
    HOME: scratchFolder(),
    [`${prefix}_API_KEY`]: 'test-key',
    [`${prefix}_BASE_URL`]: server.settings.baseURL,
  };
  const options = { cwd: scratchFolder(), env };
  const file = join(options.cwd, 'sum.js');
  writeFileSync(file, SOURCE);

  expect((await runHere(['init', '--provider', provider], options)).code).toBe(0);
  const flags = newest ? ['--model', newest] : [];
  expect(await runCli(['run', 'Fix add', '--yes', ...flags], options)).toMatchObject({
    code: 0,
    stdout: 'Fixed.\n',
  });
  expect(readFileSync(file, 'utf8')).toBe(SOURCE.replace('a - b', 'a + b'));
  expect(new Set(server.requests.map(({ model }) => model))).toEqual(
    new Set([newest ?? DEFAULT_MODELS[provider]]),
  );
  // At an address other than OpenAI's own, one refusal is how the adapter learns which API to use.
  expect(server.refusals.map(({ rule }) => rule)).toEqual(
    provider === 'openai' ? ['tools need Responses'] : [],
  );
});
