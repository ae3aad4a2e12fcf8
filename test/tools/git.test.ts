import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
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
  for (const path of ['app/a.txt', 'app/--stat', 'app/.ganglion/tables/keys/k.json', 'outside.txt'])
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
  return { root, git, use };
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
