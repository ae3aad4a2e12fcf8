import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { resolveConfig } from '../../src/config/config.js';
import { Catalogue } from '../../src/registry/catalogue.js';
import { callTo, lastText, recordingLogger, scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';

const md = (name, more = '') => `---\nname: ${name}\ndescription: About it\n${more}\n---\n\nBody é\n`;
const tool = (name, more = {}) => ({ kind: 'tool', name, description: name, ...more });
const names = (list) => list.map(({ name }) => name);

function folderOf(files) {
  const root = scratchFolder();
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), content);
  }
  return root;
}

async function loaded(files = {}, settings = {}) {
  const root = folderOf(files);
  const log = recordingLogger();
  const catalogue = new Catalogue(
    resolveConfig({ dataDir: root, registry: { descriptorPaths: [root], ...settings } }, {}),
    log,
  );
  await catalogue.load();
  const problems = catalogue
    .report()
    .problems.map(({ path, line, level }) => `${relative(root, path)}:${line} ${level}`);
  return { catalogue, root, log, problems };
}

test('a tool from a file runs in an engine', async () => {
  const root = folderOf({ 'tools/a.md': md('add', 'execute: sum') });
  const { engine, model } = scriptedEngine([callTo('add'), { text: 'Done' }], {
    registry: { descriptorPaths: [root] },
  });
  engine.registry.registerExecutor('sum', () => 'five');
  await engine.run('Add');
  expect(lastText(model.requests[1])).toBe('five');
});

test.each([
  ['a BOM', `\uFEFF${md('a')}`],
  ['CRLF', md('a').replaceAll('\n', '\r\n')],
  ['UTF-16LE', Buffer.from(`\uFEFF${md('a')}`, 'utf16le')],
  ['UTF-16BE', Buffer.from(`\uFEFF${md('a')}`, 'utf16le').swap16()],
  ['comments and blank lines', `\n<!-- one\n---\ntwo -->\n# three\n\n${md('a')}`],
])('a file with %s loads', async (_, content) => {
  const { catalogue, problems } = await loaded({ 'rules/a.md': content });
  expect(problems).toEqual([]);
  expect(catalogue.list('rule')).toMatchObject([{ name: 'a', description: 'About it', content: 'Body é' }]);
});

test.each([
  'Deploy: staging first',
  'Fixes #12',
  'Use when:\n  user: "hi"',
  '"Ship it" requests',
  "'Tis Ann's",
  '*Always* use',
])('unquoted %j is text', async (text) => {
  const { catalogue, problems } = await loaded({ 'skills/a/SKILL.md': md('a').replace('About it', text) });
  expect(catalogue.get('skill', 'a').description).toBe(text.replace('\n  ', ' '));
  expect(problems).toEqual(['skills/a/SKILL.md:3 warning']);
});

test.each([
  [String.raw`"Say \"hi\": now" # note`, 'Say "hi": now'],
  ["'It''s: fine'", "It's: fine"],
])('quoted %s is YAML', async (written, description) => {
  const { catalogue, problems } = await loaded({
    'agents/a.md': md('a', 'tools: *').replace('About it', written),
  });
  expect(catalogue.get('agent', 'a')).toMatchObject({ description, availableTools: ['*'] });
  expect(problems).toEqual([]);
});

test('skill folders list their resources, and what is no descriptor is passed over', async () => {
  const { catalogue, root, problems } = await loaded({
    'skills/a/SKILL.md': md('a', 'version: 1.10\nlicense: MIT'),
    'skills/a/references/b.md': md('b'),
    'skills/a/.env': '',
    'skills/README.md': 'About',
    'sessions/c.md': md('c', 'kind: rule'),
    'other/d.md': md('d', 'kind: rule'),
  });
  expect(problems).toEqual([]);
  expect(names(catalogue.list('rule'))).toEqual(['d']);
  expect(catalogue.list('skill')).toMatchObject([
    {
      version: '1.10.0',
      license: 'MIT',
      directory: join(root, 'skills/a'),
      resources: [{ path: 'references/b.md', type: 'reference' }],
    },
  ]);
});

test.each([
  'tools: Read, Grep',
  'allowed-tools: Read Grep',
  'tools: [Read, Grep]',
  'tools: Read,Bash,Grep\ndisallowedTools: Bash',
])('an agent with %j', async (line) => {
  const { catalogue } = await loaded({ 'agents/a.md': md('a', `${line}\nmodel: inherit`) });
  expect(catalogue.get('agent', 'a')).toMatchObject({
    availableTools: ['Read', 'Grep'],
    instructions: 'Body é',
  });
});

test.each([
  ['effort: High', 'high', []],
  ['effort: inherit', undefined, []],
  ['effort:', undefined, []],
  ['effort: ultra', undefined, ['agents/a.md:4 warning']],
  ['effort: 8000', undefined, ['agents/a.md:4 warning']],
])('an agent with %j loads, with its provider options', async (line, effort, warnings) => {
  const file = md('a', `${line}\nprovider_options: { openai: { service_tier: flex } }`);
  const { catalogue, problems } = await loaded({ 'agents/a.md': file });
  const agent = catalogue.get('agent', 'a');
  expect([agent.effort, agent.providerOptions]).toEqual([effort, { openai: { service_tier: 'flex' } }]);
  expect(problems).toEqual(warnings);
});

test.each([
  'sideEffect: wirte',
  'sideEfect: write',
  'side_effects: write',
  'requireApproval: true',
  'needsApproval: true',
  'requiresApproval: ture',
  'requiresApproval:',
  'version: latest',
  'deprecated: true',
  'name: twice',
  'inputSchema: { type: nope }',
])('%j is an error at its line, and the rest load', async (line) => {
  const { catalogue, problems } = await loaded({
    'tools/a.md': `<!-- a -->\n${md('a', line)}`,
    'tools/b.md': md('b'),
  });
  expect(problems).toEqual(['tools/a.md:5 error']);
  expect(names(catalogue.list('tool'))).toEqual(['b']);
});

test('files that cannot be read are errors', async () => {
  const { problems } = await loaded({
    'tools/a.md': Buffer.from(md('a'), 'latin1'),
    'tools/b.md': '\n---\nname: b',
    'tools/c.md': 'Text',
    'tools/d.md': md('d', '  requiresApproval: true'),
    'tools/e.md': md('tool-use'),
  });
  expect(problems).toEqual(
    ['a.md:7', 'b.md:2', 'c.md:1', 'd.md:3', 'e.md:2'].map((at) => `tools/${at} error`),
  );
});

test('code gets the same checks', async () => {
  const { catalogue } = await loaded();
  await expect(catalogue.register(tool('a', { requiresAproval: true }))).rejects.toThrow(
    '"requiresApproval"',
  );
  await expect(catalogue.register(tool('a', { sideEffect: 'writes' }))).rejects.toThrow('"write"');
  await expect(catalogue.unregister('tool', 'direct-answer')).rejects.toThrow('reserved');
});

test('versions live side by side, and the newest stable one is in force', async () => {
  const { catalogue } = await loaded();
  for (const version of ['1.9.0', '2.0.0-rc.1', '1.10.0']) await catalogue.register(tool('a', { version }));
  await expect(catalogue.register(tool('a', { version: '1.9.0' }))).rejects.toThrow('already');
  expect(catalogue.listVersions('tool', 'a')).toEqual(['2.0.0-rc.1', '1.10.0', '1.9.0']);
  expect(catalogue.list('tool')).toMatchObject([{ version: '1.10.0' }]);
  expect(catalogue.get('tool', 'a', '1.9.0').version).toBe('1.9.0');
  await catalogue.unregister('tool', 'a', '1.10.0');
  expect(catalogue.getLatest('tool', 'a').version).toBe('1.9.0');
  await catalogue.unregister('tool', 'a');
  expect(catalogue.toolsFor()).toEqual([]);
});

test('a missing requirement disables transitively until it is met', async () => {
  const { catalogue, problems, log } = await loaded({
    'skills/a.md': md('a', 'requires: [{ kind: skill, name: b }]'),
    'skills/b.md': md('b', 'requires: [{ kind: tool, name: c }]'),
  });
  expect(problems.sort()).toEqual(['skills/a.md:4 warning', 'skills/b.md:4 warning']);
  expect(catalogue.list('skill')).toEqual([]);
  expect(log.lines).toHaveLength(2);
  const remote = ['c'];
  await catalogue.load(() => remote);
  expect(names(catalogue.list('skill'))).toEqual(['a', 'b']);
  remote.pop();
  expect(catalogue.list('skill')).toEqual([]);
  await catalogue.register(tool('c'));
  expect(names(catalogue.list('skill'))).toEqual(['a', 'b']);
});

test('lists keep their identity until they change, and filter by tag', async () => {
  const { catalogue } = await loaded({
    'tools/a.md': md('a', 'tags: x, y'),
    'tools/b.md': md('b', 'tags: [x]'),
  });
  const [list, tools] = [catalogue.list('tool'), catalogue.toolsFor()];
  await catalogue.register({ kind: 'rule', name: 'r', description: '', content: '' });
  expect(catalogue.list('tool')).toBe(list);
  expect(catalogue.toolsFor()).toBe(tools);
  expect(names(catalogue.list('tool', { tags: ['x', 'y'] }))).toEqual(['a']);
});

test("the common rules are opt-in, and yield to the user's", async () => {
  expect((await loaded()).catalogue.list('rule')).toEqual([]);
  const { catalogue, problems } = await loaded(
    { 'rules/a.md': md('no-hallucination') },
    { commonRules: true },
  );
  expect(problems).toEqual([]);
  expect(catalogue.list('rule')).toHaveLength(4);
  expect(catalogue.get('rule', 'no-hallucination').content).toBe('Body é');
});

test('ganglion check prints JSON, and fails on an error or a missing folder', async () => {
  const cwd = folderOf({ 'rules/a.md': md('a'), 'tools/b.md': md('b', 'sideEffect: no') });
  symlinkSync(cwd, join(cwd, 'rules/loop'));
  const { code, stdout } = await runHere(['check', '.', '--json'], { cwd });
  expect(code).toBe(1);
  expect(JSON.parse(stdout)).toEqual({
    descriptors: [{ kind: 'rule', name: 'a', path: 'rules/a.md' }],
    problems: [
      { path: 'tools/b.md', line: 4, level: 'error', message: expect.stringContaining('sideEffect') },
    ],
  });
  expect((await runHere(['check', 'rules/a.md'], { cwd })).code).toBe(0);
  expect((await runHere(['check', 'absent'], { cwd })).code).toBe(1);
});
