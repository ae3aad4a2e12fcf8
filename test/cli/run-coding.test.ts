import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';
import { runCli, runCommand } from '../support/processes.js';
import { scriptedProject } from './scripted-project.js';

const BROKEN = 'export function add(a, b) {\n  return a - b;\n}\n';
const FILES = {
  'package.json': JSON.stringify({ type: 'module', scripts: { test: 'node check.js' } }),
  'sum.js': BROKEN,
  'check.js':
    "import { add } from './sum.js';\nconsole.log('sum is ' + add(2, 3));\nprocess.exit(add(2, 3) === 5 ? 0 : 1);\n",
  '.gitignore': '.ganglion\n',
};
const EDIT = "{ path: 'sum.js', oldString: 'a - b', newString: 'a + b' }";
const RESULT = 'request.messages.at(-1).content[0].text';

/** A step that makes its call only if the last result has what a model would need to see. */
const after = (expected, name, input = '{}') =>
  `(request) => ${RESULT}.includes('${expected}') ? { toolCalls: [{ name: '${name}', input: ${input} }] } : 'Stuck: ' + ${RESULT}`;

async function repository(steps) {
  const cwd = scriptedProject(`[${steps.join(',')}]`);
  const home = scratchFolder();
  const options = { cwd, env: { HOME: home, XDG_CONFIG_HOME: home, npm_config_update_notifier: 'false' } };
  for (const [name, text] of Object.entries(FILES)) writeFileSync(join(cwd, name), text);
  const git = (...args) =>
    runCommand('git', ['-c', 'user.name=test', '-c', 'user.email=test@example.com', ...args], options);
  for (const args of [['init'], ['add', '.'], ['commit', '-m', 'Start']]) await git(...args);
  return { options, git, source: () => readFileSync(join(cwd, 'sum.js'), 'utf8') };
}

test('a model searches, reads, edits, runs the tests and shows the diff', async () => {
  const { options, git, source } = await repository([
    after('Fix', 'search-code', "{ pattern: 'function add' }"),
    after('sum.js', 'read-file', "{ path: 'sum.js' }"),
    after('return a - b', 'run-tests'),
    after('sum is -1', 'edit-file', EDIT),
    after('sum.js', 'run-tests'),
    after('sum is 5', 'git-diff'),
    `(request) => 'Fixed:\\n' + ${RESULT}`,
  ]);
  const { code, stdout, stderr } = await runCli(['run', 'Fix add', '--yes'], options);
  expect(stdout).toMatch(/^Fixed:[\s\S]*- {2}return a - b;\n\+ {2}return a \+ b;/);
  expect(code).toBe(0);
  expect(stderr).toContain('tool edit-file');
  expect(source()).toBe('export function add(a, b) {\n  return a + b;\n}\n');
  expect((await git('status', '--porcelain')).stdout).toBe(' M sum.js\n');
});

test('with no terminal and no --yes, the edit is denied with a hint', async () => {
  const { options, source } = await repository([after('Fix', 'edit-file', EDIT), "'I was not allowed.'"]);
  const { stdout, stderr } = await runHere(['run', 'Fix add'], options);
  expect([stdout, source()]).toEqual(['I was not allowed.\n', BROKEN]);
  expect(stderr).toContain('--yes');
});
