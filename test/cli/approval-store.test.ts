import {
  appendFileSync,
  cpSync,
  mkdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { showCall } from '../../src/cli/approvals/display.js';
import { grantFor } from '../../src/cli/approvals/grant.js';
import { installApprovals } from '../../src/cli/approvals/index.js';
import { ApprovalStore } from '../../src/cli/approvals/store.js';
import { Terminal } from '../../src/cli/render/terminal.js';
import { addTool, callTo, scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';

beforeEach(() => void vi.stubEnv('HOME', scratchFolder()));
afterEach(() => void vi.unstubAllEnvs());

const WRITE = { tool: 'write-file' };
const configIn = (root) => ({ dataDir: join(root, '.ganglion'), safety: { workspaceRoot: root } });
const storeIn = (root = scratchFolder()) => new ApprovalStore(configIn(root));
const shell = (command, rest = {}) => grantFor({ tool: 'run-shell', input: { command, ...rest } });

function unattended() {
  const notes = [];
  const stream = { write: (text) => notes.push(text) };
  return { notes, terminal: new Terminal({ stdin: {}, stdout: stream, stderr: stream }) };
}

test('with no terminal, a saved command runs and anything more is denied with a hint', async () => {
  const root = scratchFolder();
  await storeIn(root).save('project', shell('git status'));
  const others = [' -s', ' && touch x', '; touch x', ' | sh', '\ntouch x', ' $(touch x)', ' > x', ' &'];
  const inputs = [
    ...others.map((more) => ({ command: `git status${more}` })),
    { command: 'git status', cwd: 'elsewhere' },
    { command: 'git status', timeoutMs: 5 },
  ];
  const { engine } = scriptedEngine([...inputs.map((input) => callTo('run-shell', input)), 'Done.']);
  const ran = await addTool(engine, 'run-shell', () => 'ok', { requiresApproval: true });
  const { notes, terminal } = unattended();
  installApprovals(engine, configIn(root), terminal);
  expect((await engine.run('go')).content).toBe('Done.');
  expect(ran).toEqual([inputs.at(-1)]);
  expect(notes.filter((note) => note.includes('Run this in a terminal'))).toHaveLength(inputs.length - 1);
});

test('a command saved for one folder is asked about again once the session has moved', async () => {
  const root = scratchFolder();
  mkdirSync(join(root, 'lib'));
  for (const command of ['touch x', 'cd lib']) await storeIn(root).save('project', shell(command));
  const calls = ['touch x', 'cd lib', 'touch x'].map((command) => callTo('run-shell', { command }));
  const { engine } = scriptedEngine([...calls, 'Done.'], {
    ...configIn(root),
    tools: { builtin: ['run-shell'] },
  });
  installApprovals(engine, configIn(root), unattended().terminal);
  const { metadata } = await engine.run('go');
  expect(metadata.toolCalls.map(({ errorCode }) => errorCode)).toEqual([undefined, undefined, 'TOOL_DENIED']);
});

test.each(['echo $(id)', 'echo `id`', 'echo a > b', 'sh < b', `echo ${'a'.repeat(2000)}`])(
  '%.20s cannot be remembered',
  (command) => expect(shell(command)).toBeUndefined(),
);

test("a user's approval holds in every project, and a project's in no copy of it", async () => {
  const [root, clone] = [scratchFolder(), scratchFolder()];
  await storeIn(root).save('project', WRITE);
  await storeIn(root).save('user', { tool: 'edit-file' });
  cpSync(root, clone, { recursive: true });
  expect([root, clone].map((folder) => storeIn(folder).covers(WRITE))).toEqual([true, false]);
  expect(storeIn(clone).covers({ tool: 'edit-file' })).toBe(true);
  expect(statSync(join(process.env.HOME, '.ganglion/approvals.key')).mode & 0o777).toBe(0o600);
});

test('a line signed by someone else counts for nothing, even at the same path', async () => {
  const root = scratchFolder();
  await storeIn(root).save('project', WRITE);
  vi.stubEnv('HOME', scratchFolder());
  expect(storeIn(root).covers(WRITE)).toBe(false);
  await storeIn(root).save('project', { tool: 'edit-file' });
  expect(storeIn(root).list('project')).toMatchObject([{ tool: 'edit-file' }]);
});

test('edited and torn lines are ignored, and the rest hold', async () => {
  const store = storeIn();
  await store.save('project', shell('ls'));
  const line = readFileSync(store.paths.project, 'utf8');
  appendFileSync(store.paths.project, `${line.replace('"ls"', '"rm"')}null\n{"id":`);
  await store.save('project', WRITE);
  expect(store.list('project')).toMatchObject([{ input: { command: 'ls' } }, WRITE]);
  expect(store.countIgnored('project')).toBe(3);
});

test('a link in place of the file is not written through', async () => {
  const store = storeIn();
  const target = join(scratchFolder(), 'profile');
  writeFileSync(target, 'mine');
  mkdirSync(dirname(store.paths.project));
  symlinkSync(target, store.paths.project);
  await store.save('project', WRITE);
  expect([readFileSync(target, 'utf8'), store.covers(WRITE)]).toEqual(['mine', true]);
});

test('in the home folder, where both scopes share a file, they stay apart', async () => {
  await storeIn(process.env.HOME).save('project', WRITE);
  expect([storeIn(process.env.HOME).covers(WRITE), storeIn().covers(WRITE)]).toEqual([true, false]);
});

test('approval list, revoke and clear', async () => {
  const cwd = scratchFolder();
  const store = storeIn(cwd);
  const cli = (...args) => runHere(['approval', ...args], { cwd });
  const first = await store.save('project', shell('npm test'));
  const second = await store.save('project', WRITE);
  const third = await store.save('user', WRITE);
  expect((await cli('list')).stdout).toMatch(
    new RegExp(`^${first.id} +project .* run-shell: npm test$`, 'm'),
  );
  expect((await cli('revoke', first.id)).code).toBe(0);
  expect(store.covers(first)).toBe(false);
  expect(await cli('revoke', first.id)).toMatchObject({ code: 1, stderr: expect.stringContaining(first.id) });
  expect(JSON.parse((await cli('clear', '--scope', 'user', '--json')).stdout)).toEqual({ revoked: [third] });
  expect(JSON.parse((await cli('list', '--json')).stdout)).toEqual({ approvals: [second] });
});

test('nothing in a command can be hidden from the reader', () => {
  const { notes, terminal } = unattended();
  const command = `rm x\r\x1b[2Kls\u202e\u200b\u00a0\u{e0041}\nAllow? é${'\n'.repeat(30)}ls`;
  showCall(terminal, { tool: 'run-shell', sideEffect: 'irreversible', input: { command, cwd: 'lib' } });
  expect(notes.slice(1, 3)).toEqual([
    '│ rm x\\r\\u{1b}[2Kls\\u{202e}\\u{200b}\\u{a0}\\u{e0041}\n',
    '│ Allow? é\n',
  ]);
  expect(notes.slice(-2)).toEqual(['│ (cwd: "lib")\n', expect.stringContaining('33 lines')]);
});
