import { spawn, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { TerminalBackend } from '../../src/tools/terminal/backend.js';
import { detectCommand } from '../../src/tools/terminal/detect.js';
import { callTo, lastText, scriptedEngine } from '../support/engine.js';
import { ROOT, scratchFolder } from '../support/folders.js';

const terminal = new TerminalBackend();
const patiently = { timeout: 15_000 };
const isAlive = (pid) =>
  /^\s*[^Z\s]/.test(spawnSync('ps', ['-o', 'stat=', '-p', pid.trim()], { encoding: 'utf8' }).stdout);
const STUBBORN = "trap '' TERM; sleep 60 & echo $! > p; mv p pid; wait";

async function startedIn(folder) {
  await expect.poll(() => fs.existsSync(join(folder, 'pid')), patiently).toBe(true);
  const pid = fs.readFileSync(join(folder, 'pid'), 'utf8');
  expect(isAlive(pid)).toBe(true);
  return pid;
}

function project(files = {}) {
  const root = scratchFolder();
  for (const [name, text] of Object.entries(files)) fs.writeFileSync(join(root, name), text);
  return root;
}

async function converse(
  root,
  calls,
  { shell = {}, safety = {}, dataDir = undefined, sessionId = 'one' } = {},
) {
  const { engine, model } = scriptedEngine([...calls, { text: 'Done' }], {
    dataDir,
    tools: { builtin: ['run-shell', 'run-tests', 'run-typecheck'], shell },
    safety: { workspaceRoot: root, ...safety },
  });
  const previews = [];
  engine.onApproval(({ preview }) => previews.push(preview) > 0);
  await engine.run('Go', { sessionId });
  await engine.dispose();
  const texts = model.requests.slice(1).map(lastText);
  return { previews, results: texts.map((text) => (text.startsWith('{') ? JSON.parse(text) : text)) };
}
const sh = (command, cwd) => callTo('run-shell', { command, ...(cwd && { cwd }) });

describe('TerminalBackend', () => {
  it('reports both streams and the exit code, with no stdin or arguments', async () => {
    expect(await terminal.run('cat; echo $#; echo é >&2; (exit 3)')).toMatchObject({
      exitCode: 3,
      stdout: '0\n',
      stderr: 'é\n',
      timedOut: false,
    });
  });

  it('passes on only the listed variables', async () => {
    onTestFinished(() => void vi.unstubAllEnvs());
    vi.stubEnv('SOME_KEY', 'hidden').stubEnv('APP_MODE', 'shown');
    const { stdout } = await new TerminalBackend({ env: ['APP_*'] }).run(
      'echo $SOME_KEY $APP_MODE $GIT_EDITOR $GIT_TERMINAL_PROMPT',
    );
    expect(stdout).toBe('shown true 0\n');
  });

  it('keeps the head and tail of a flood', async () => {
    const { stdout } = await new TerminalBackend({ maxOutputBytes: 8 }).run(
      'printf abcé; head -c 50000000 /dev/zero; printf éxyz',
    );
    expect(stdout).toBe('abc\n[50000002 bytes left out]\nxyz');
  });

  it('neither waits for a background child nor leaves it', async () => {
    const { stdout, exitCode } = await terminal.run("trap '' TERM; sleep 60 & echo $!");
    expect([exitCode, stdout]).toEqual([0, expect.stringMatching(/^\d+\n$/)]);
    await expect.poll(() => isAlive(stdout), patiently).toBe(false);
  });

  it('ends the group at the time limit, and keeps the output', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    const cwd = project();
    const running = terminal.run(`echo so far; ${STUBBORN}`, { cwd });
    const pid = await startedIn(cwd);
    vi.advanceTimersByTime(31_000);
    expect(await running).toMatchObject({ timedOut: true, exitCode: 137, stdout: 'so far\n' });
    await expect.poll(() => isAlive(pid), patiently).toBe(false);
  });

  it('ends the group on a cancel', async () => {
    const [cwd, controller] = [project(), new AbortController()];
    const running = terminal.run(STUBBORN, { cwd, signal: controller.signal });
    const pid = await startedIn(cwd);
    controller.abort(new Error('Enough'));
    await expect(running).rejects.toThrow('Enough');
    await expect.poll(() => isAlive(pid), patiently).toBe(false);
  });

  it('ends the group when its own process is killed', async () => {
    const cwd = project();
    const program = `import { TerminalBackend } from 'ganglion/tools';
      await new TerminalBackend().run(process.argv[1], { cwd: process.argv[2] });`;
    const host = spawn(process.execPath, ['--input-type=module', '-e', program, STUBBORN, cwd], {
      cwd: ROOT,
    });
    onTestFinished(() => void host.kill('SIGKILL'));
    const pid = await startedIn(cwd);
    host.kill('SIGKILL');
    await expect.poll(() => isAlive(pid), patiently).toBe(false);
  });

  it('names what keeps a command from starting', async () => {
    await expect(terminal.exec('no-such-program', [])).rejects.toThrow(
      /no-such-program: it is not installed/,
    );
    await expect(terminal.run('ls', { cwd: join(project(), 'gone') })).rejects.toThrow(
      /gone is not a folder/,
    );
    await expect(terminal.run('ls\0')).rejects.toThrow(/NUL/);
  });
});

describe('run-shell', () => {
  it('keeps a working folder for each session, across restarts', async () => {
    const [root, dataDir] = [project(), scratchFolder()];
    await converse(root, [sh('mkdir "a b" && cd "a b"')], { dataDir });
    const other = await converse(root, [sh('pwd')], { dataDir, sessionId: 'two' });
    expect(other.results).toMatchObject([{ stdout: `${root}\n` }]);
    const calls = [sh('pwd'), sh('cd ../..'), sh('ls', '..'), sh('rmdir "../a b"', 'a b'), sh('pwd')];
    const { results, previews } = await converse(root, calls, { dataDir });
    expect(previews[0]).toBe('# in "a b"\npwd');
    expect(results).toMatchObject([
      { stdout: `${root}/a b\n`, cwd: 'a b' },
      { cwd: '.', note: expect.stringContaining('workspace root') },
      expect.stringContaining('outside the workspace'),
      { exitCode: 0, cwd: '.' },
      { stdout: `${root}\n` },
    ]);
  });

  it('asks unless every command is pre-approved, and refuses a denied one without asking', async () => {
    const root = project();
    const { previews, results } = await converse(
      root,
      [
        sh('echo a'),
        sh('echo a && touch b'),
        sh('touch c'),
        sh('echo no'),
        sh('ls', '..'),
        callTo('run-tests', { cwd: '..' }),
      ],
      {
        safety: { shellAutoApprovePatterns: ['^echo'] },
        shell: { denyPatterns: ['^touch c', '^echo no'] },
      },
    );
    expect(previews).toEqual(['echo a && touch b']);
    expect(results).toMatchObject([
      { stdout: 'a\n' },
      { exitCode: 0 },
      ...Array(2).fill(expect.stringContaining('denyPatterns')),
      ...Array(2).fill(expect.stringContaining('outside the workspace')),
    ]);
    expect(fs.readdirSync(root)).toEqual(['b']);
  });
});

describe('run-tests and run-typecheck', () => {
  it("run the project's scripts after approval, with the filter as data", async () => {
    const scripts = { test: 'printf "<%s>"', 'type-check': 'exit 2' };
    const root = project({
      'package.json': `\uFEFF${JSON.stringify({ scripts })}`,
      '.npmrc': 'update-notifier=false',
    });
    const { previews, results } = await converse(root, [
      callTo('run-tests', { filter: 'a; touch b' }),
      callTo('run-typecheck'),
      callTo('run-tests', { filter: '--watch' }),
    ]);
    expect(previews).toEqual([
      `npm run test -- 'a; touch b'\n# which runs: printf "<%s>"`,
      'npm run type-check\n# which runs: exit 2',
    ]);
    expect(results).toMatchObject([
      { exitCode: 0, stdout: expect.stringContaining('<a; touch b>') },
      { exitCode: 2 },
      expect.stringContaining('Invalid arguments'),
    ]);
  });

  it.each([
    [{ 'package.json': '{"scripts":{"test":"x"}}', 'pnpm-lock.yaml': '' }, 'pnpm run test one'],
    [{ 'package.json': '{}', 'go.mod': '' }, 'go test ./... -run one'],
    [{ 'Cargo.toml': '' }, 'cargo test one'],
    [{ 'pyproject.toml': '' }, 'pytest one'],
  ])('detect %j', async (files, expected) => {
    const { program, args } = await detectCommand('tests', project(files), 'one');
    expect([program, ...args].join(' ')).toBe(expected);
  });

  it('say why there is no command', async () => {
    await expect(detectCommand('tests', project())).rejects.toThrow(/no "test" script/);
    await expect(detectCommand('tests', project({ 'package.json': '{' }))).rejects.toThrow(
      /Cannot read .*package.json/,
    );
  });
});
