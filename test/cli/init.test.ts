import { existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadConfig } from '../../src/cli/config-file.js';
import { configTemplate, PROVIDERS } from '../../src/cli/templates/config.js';
import { missingIgnores } from '../../src/cli/templates/gitignore.js';
import { scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';
import { runCommand } from '../support/processes.js';
import { inTerminal } from './pty.js';

function project(files = {}) {
  const place = { cwd: scratchFolder(), env: { HOME: scratchFolder() } };
  const path = (name) => join(place.cwd, name);
  for (const [name, text] of Object.entries(files)) writeFileSync(path(name), text);
  return {
    place,
    path,
    read: (name) => readFileSync(path(name), 'utf8'),
    cli: (...args) => runHere(args, place),
    async untracked() {
      await runCommand('git', ['init', '-q'], place);
      return (await runCommand('git', ['ls-files', '-o', '--exclude-standard'], place)).stdout
        .trim()
        .split('\n');
    },
  };
}

test('run and check work straight after init, and git sees only the config and descriptors', async () => {
  const { cli, path, untracked } = project();
  expect(await cli('init')).toMatchObject({ code: 0, stderr: '' });
  expect(await cli('run', 'hi')).toMatchObject({ code: 0, stdout: expect.stringContaining('mock') });
  expect((await cli('check')).stdout).toContain('Descriptors: 2, errors: 0, warnings: 0');
  writeFileSync(path('.ganglion/approvals.jsonl'), '');
  expect(readdirSync(path('.ganglion'))).toContain('sessions');
  expect(await untracked()).toEqual([
    '.ganglion/rules/small-changes.md',
    '.ganglion/tools/look-up-order.md',
    '.gitignore',
    'ganglion.config.ts',
  ]);
  const again = await cli('init');
  expect(again.code).toBe(0);
  expect(again.stdout.match(/^unchanged/gm)).toHaveLength(4);
});

test('the full template has a descriptor of each kind', async () => {
  const { cli } = project();
  await cli('init', '--template', 'full');
  const { descriptors, problems } = JSON.parse((await cli('check', '--json')).stdout);
  expect(descriptors.map(({ kind }) => kind).sort()).toEqual(['agent', 'rule', 'skill', 'tool']);
  expect(problems).toEqual([]);
});

test('check counts the built-in tools as present, unless the configuration leaves them out', async () => {
  const { cli } = project({
    'a.md': '---\nkind: skill\nname: a\ndescription: d\nrequires: [{ kind: tool, name: read-file }]\n---\n',
    'few.json': '{ "tools": { "builtin": ["glob"] } }',
  });
  expect((await cli('check', 'a.md')).stdout).toContain('warnings: 0');
  expect((await cli('check', 'a.md', '--config', 'few.json')).stdout).toContain(
    'requires the tool "read-file"',
  );
});

test.each(PROVIDERS)('the full config for %s is valid', async (provider) => {
  const { path } = project({ 'ganglion.config.ts': configTemplate('full', provider) });
  const coding = { budget: { maxTokens: 2_000_000 } };
  const { models, budget } = await loadConfig({ config: path('ganglion.config.ts') }, coding);
  expect(budget).toMatchObject(coding.budget);
  expect(models.capabilityMapping['high-reasoning'].provider).toBe(provider);
});

test('--path, --provider and --no-examples', async () => {
  const { cli, read, path } = project();
  const { stdout } = await cli('init', '--path', 'a/b c', '--provider', 'anthropic', '--no-examples');
  expect(stdout).toContain('set ANTHROPIC_API_KEY');
  expect(read('a/b c/ganglion.config.ts')).toContain("provider: 'anthropic'");
  expect(readdirSync(path('a/b c/.ganglion'), { recursive: true })).toEqual([
    'agents',
    'rules',
    'skills',
    'tools',
  ]);
});

test.each([
  [['--provider', 'opnai'], 'did you mean "openai"'],
  [['--path', 'file'], 'Check that --path is a writable folder'],
])('%j gets a short message and writes nothing', async (flags, message) => {
  const { cli, path } = project({ file: '' });
  expect(await cli('init', ...flags)).toMatchObject({ code: 1, stderr: expect.stringContaining(message) });
  expect(readdirSync(path('.'))).toEqual(['file']);
});

test('with no terminal only --force overwrites, and never through a link', async () => {
  const { place, cli, read, path } = project({ shared: 'mine' });
  symlinkSync('shared', path('ganglion.config.ts'));
  const refused = await runHere(['init'], { ...place, stdin: 'y\n' });
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining('--force') });
  expect(read('ganglion.config.ts')).toBe('mine');
  expect((await cli('init', '--force')).code).toBe(0);
  expect([read('ganglion.config.ts'), read('shared')]).toEqual([configTemplate('minimal', 'mock'), 'mine']);
});

test('a config under another extension is not displaced', async () => {
  const { cli, path } = project({ 'ganglion.config.mjs': 'export default {}' });
  expect((await cli('init')).code).toBe(1);
  expect(existsSync(path('ganglion.config.ts'))).toBe(false);
});

test.each([
  ['y\r', 0, configTemplate('minimal', 'mock')],
  ['\r', 0, 'mine'],
  ['\x03', 130, 'mine'],
])('at a terminal, %j answers whether to overwrite', async (keys, code, text) => {
  const { place, read } = project({ 'ganglion.config.ts': 'mine' });
  const terminal = inTerminal(['init'], place);
  await terminal.answer('Overwrite ganglion.config.ts? [y/N]', keys);
  expect([await terminal.exited, read('ganglion.config.ts')]).toEqual([code, text]);
});

test('.gitignore entries start on a line of their own, with the line ends in use', () => {
  expect(missingIgnores('a\r\nb', '.ganglion/')).toMatch(/^\r\n\r\n#.*\r\n\.ganglion\/\*\r\n/);
});

test('a .gitignore that git cannot read is left alone, and the store still stays out', async () => {
  const utf16 = Buffer.from('\ufeffdist\r\n', 'utf16le');
  const { cli, path, untracked } = project({ '.gitignore': utf16 });
  await cli('init');
  writeFileSync(path('.ganglion/approvals.jsonl'), '');
  expect(readFileSync(path('.gitignore'))).toEqual(utf16);
  const files = await untracked();
  expect(files).toContain('.ganglion/rules/small-changes.md');
  expect(files).not.toContain('.ganglion/approvals.jsonl');
});
