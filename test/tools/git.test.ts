import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { callTo, lastText, scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

/** A repository whose workspace is its folder `app`, with one commit and one uncommitted change. */
function repository() {
  const root = scratchFolder();
  const git = (...args) =>
    execFileSync('git', ['-c', 'user.name=Test', '-c', 'user.email=test@example.com', ...args], {
      cwd: root,
    });
  const write = (path, text) => {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  };
  git('init', '-q', '-b', 'trunk');
  for (const path of [
    'app/a.txt',
    'app/--stat',
    'app/.ganglion/tables/keys/k.json',
    'app/.ganglion/rules/r.md',
    'outside.txt',
  ])
    write(path, `text of ${path}\n`);
  git('add', '-A');
  git('commit', '-qm', 'First');
  write('app/a.txt', 'changed\n');
  const use = async (name, input) => {
    const { engine } = scriptedEngine([callTo(name, input), lastText], {
      tools: { builtin: true },
      safety: { workspaceRoot: join(root, 'app') },
    });
    return (await engine.run('Go')).content;
  };
  return { root, git, write, use };
}

test.each([
  ['git-status', {}, /## trunk\n M a\.txt/],
  ['git-diff', {}, /-text of app\/a\.txt\n\+changed/],
  ['git-diff', { staged: true }, /No differences/],
  ['git-log', { ref: 'trunk' }, /Test: First/],
  ['git-blame', { path: 'a.txt', ref: 'HEAD', endLine: 1 }, /Test .* text of app\/a\.txt/],
  ['git-show', { path: '--stat' }, /\+text of app\/--stat/],
  ['git-branch', {}, /\* trunk/],
])('%s %j', async (name, input, expected) => {
  expect(await repository().use(name, input)).toMatch(expected);
});

test('git shows nothing of the store, or of what lies outside the workspace', async () => {
  const { use } = repository();
  expect(await use('git-show', {})).not.toMatch(/outside|ganglion/);
  expect(await use('git-show', { path: '.ganglion' })).toContain('tools cannot use');
  expect(await use('git-show', { path: '.ganglion/rules', ref: '' })).toContain(
    '+text of app/.ganglion/rules/r.md',
  );
  expect(await use('git-show', { ref: 'HEAD:outside.txt' })).toContain('is not a commit');
  expect(await use('git-blame', { path: '../outside.txt' })).toContain('outside the workspace');
});

test("neither an argument nor the repository's settings make git write or run anything", async () => {
  const { root, git, use } = repository();
  const marker = join(root, 'marker');
  git('config', 'diff.external', `touch ${marker}`);
  expect(await use('git-diff', { ref: `--output=${marker}` })).toContain('is not a commit');
  expect(await use('git-diff', {})).toContain('+changed');
  expect(existsSync(marker)).toBe(false);
});

test("no tool shows the engine's own key, and the rest of the file that holds it stays usable", async () => {
  const { root, git, write } = repository();
  const apiKey = 'sk-0123456789abcdef';
  write('.env', `KEY=${apiKey}\nPORT=80\n`);
  git('add', '.env');
  const withheld = expect.stringContaining('KEY=[key withheld]');
  const steps = [
    ['read-file', { path: '.env' }, withheld],
    ['search-code', { pattern: 'KEY' }, withheld],
    ['search-code', { pattern: 'KEY=sk-0' }, 'No matches.'],
    ['git-diff', { staged: true }, withheld],
    ['run-shell', { command: 'cat .env' }, withheld],
    ['write-file', { path: '.env', content: 'KEY=[key withheld]' }, expect.stringContaining('holds a key')],
    ['edit-file', { path: '.env', oldString: '=80', newString: '=81' }, 'updated .env'],
  ];
  const { engine, model } = scriptedEngine([...steps.map(([name, input]) => callTo(name, input)), 'Done.'], {
    tools: { builtin: true },
    mcpServers: { off: { disabled: true, env: { API_KEY: apiKey } } },
    safety: { workspaceRoot: root },
  });
  const previews = [];
  engine.onApproval(({ preview }) => previews.push(preview) > 0);
  await engine.run('Go');
  expect(model.requests.slice(1).map(lastText)).toEqual(steps.map((step) => step[2]));
  expect(previews.at(-1)).toEqual(withheld);
  expect(readFileSync(join(root, '.env'), 'utf8')).toBe(`KEY=${apiKey}\nPORT=81\n`);
});
