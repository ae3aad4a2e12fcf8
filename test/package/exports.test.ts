import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, test } from 'vitest';
import { ROOT } from '../support/folders.js';
import { runCommand } from '../support/processes.js';

const { exports } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const entries = Object.keys(exports).filter((entry) => !entry.endsWith('.json'));

// A name that leaves this snapshot breaks somebody's program.
test.for(entries)('the names that %s exports', async (entry) => {
  expect(Object.keys(await import(join(ROOT, exports[entry]))).sort()).toMatchSnapshot();
});

/** Every module that importing `entry` loads, in a process of its own. */
async function loadedBy(entry) {
  const hook = 'export const load = (url, context, next) => (process._rawDebug(url), next(url, context))';
  const program = `
    import { createRequire, register } from 'node:module';
    register(${JSON.stringify(`data:text/javascript,${hook}`)});
    await import('${entry}');
    console.error(Object.keys(createRequire(import.meta.url).cache).join('\\n'));`;
  const { code: status, stderr } = await runCommand(process.execPath, ['--input-type=module', '-e', program]);
  expect(status, stderr).toBe(0);
  const paths = stderr.split('\n');
  const found = (lines, pattern) =>
    [...new Set(lines.flatMap((line) => pattern.exec(line)?.[1] ?? []))].sort();
  // The build marks where each source file begins.
  const ours = paths.filter((path) => path.startsWith(pathToFileURL(join(ROOT, 'dist')).href));
  const code = ours.flatMap((url) => readFileSync(new URL(url), 'utf8').split('\n'));
  const sources = found(code, /^\/\/ (\S+\.[jt]s)$/);
  return {
    packages: found([...paths, ...sources], /.*node_modules\/((?:@[^/]+\/)?[^/]+)/),
    folders: found(sources, /^src\/([^/.]+)/),
  };
}

describe('an import loads only what it needs', () => {
  test('ganglion: no provider SDK, tokenizer or server', async () => {
    const { packages, folders } = await loadedBy('ganglion');
    expect(packages).toEqual(['eventsource-parser', 'fastest-levenshtein', 'porter2', 'xstate', 'zod']);
    expect(folders).toContain('phases');
  });

  test('ganglion/neuron: no engine code', async () => {
    expect((await loadedBy('ganglion/neuron')).folders).toEqual(['machines', 'neuron', 'protocol', 'util']);
  });
});
