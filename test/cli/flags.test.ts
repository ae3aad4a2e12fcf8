import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PHASES } from 'ganglion';
import { decodeJwt } from 'jose';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../scripts/servers/launch.js';
import { ROOT, scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';
import { CLI, runCli } from '../support/processes.js';
import { scriptedProject } from './scripted-project.js';

test('--version is that of the package, and -h lists the flags', async () => {
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const [versioned, helped] = await Promise.all([runCli(['--version']), runCli(['run', '-h'])]);
  expect(versioned).toMatchObject({ code: 0, stdout: `${version}\n` });
  expect(helped).toMatchObject({ code: 0, stdout: expect.stringContaining('--save-image') });
});

test('--debug implies --verbose and shows events, all on stderr; --data-dir moves the store', async () => {
  const cwd = scriptedProject("['Hello']");
  const args = ['run', 'Hi', '--debug', '-o', 'json', '--session', 's', '--data-dir', 'kept'];
  const { stdout, stderr } = await runHere(args, { cwd });
  expect(JSON.parse(stdout).content).toBe('Hello');
  for (const phase of PHASES) expect(stderr).toMatch(new RegExp(`${phase} \\(\\d+ ?ms\\)`));
  expect(stderr).toContain('llm_call_end');
  expect(readdirSync(join(cwd, 'kept/sessions'))).toEqual(['s.jsonl']);
});

test('-v shows phases and no events, and --inspect-port fixes the port of the relay', async () => {
  const port = await freePort();
  const args = ['run', 'Hi', '-v', '--inspect-port', `${port}`, '--inspect-text'];
  const { stdout, stderr } = await runCli(args, { cwd: scriptedProject("['Hello']") });
  expect(stdout).toBe('Hello\n');
  expect(stderr).toMatch(/execution \(\d+ ?ms\)/);
  expect(stderr).not.toContain('llm_call_end');
  expect(stderr).toContain(`inspector: http://127.0.0.1:${port}/`);
});

test('a token carries --desktop and --scopes', async () => {
  const args = ['token', '--user', 'u', '--desktop', '--scopes', 'read,billing'];
  const { stdout } = await runHere(args, { cwd: scratchFolder() });
  expect(decodeJwt(stdout.trim())).toMatchObject({ sub: 'u', desktop: true, scopes: ['read', 'billing'] });
});

test('test --protocol and --tag narrow the fixtures', async () => {
  const args = ['test', '--fixtures', 'test/harness/fixtures', '--wire', '--protocol', 'ollama.chat'];
  const { code, stdout } = await runHere([...args, '--tag', 'streaming'], { env: { NO_COLOR: '1' } });
  expect([code, stdout]).toEqual([0, expect.stringContaining('ollama')]);
  expect(stdout).not.toMatch(/openai|claude|gemini|generate|nonstreaming/);
});

test('serve answers through its --drain-delay, and tasks list filters what it has', async () => {
  const cwd = scratchFolder();
  const env = { GANGLION_URL: '', GANGLION_TOKEN: '' };
  const args = ['serve', '--port', '0', '--host', '127.0.0.1', '--drain-delay', '1m'];
  const child = spawn(process.execPath, [...CLI, ...args], { cwd });
  const exited = once(child, 'close');
  onTestFinished(async () => void (await (child.kill('SIGKILL') && exited)));
  const url = String(await once(child.stdout, 'data')).trim();
  child.kill('SIGTERM');
  await expect.poll(async () => (await fetch(`${url}/readyz`)).status).toBe(503);

  const tasks = async (line) => (await runHere(['tasks', ...line.split(' ')], { cwd, env })).stdout;
  for (const task of ['core/a 1 --id a', 'core/b 1 --id b']) await tasks(`submit ${task}`);
  const lists = [];
  for (const filter of ['--type core/a', '--status completed', '--limit 1'])
    lists.push(JSON.parse(await tasks(`list --json ${filter}`)).tasks);
  expect(lists).toMatchObject([[{ type: 'core/a' }], [], [{ status: 'pending' }]]);
});
