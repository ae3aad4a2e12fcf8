import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Neuron } from 'ganglion/neuron';
import { decodeJwt } from 'jose';
import { expect, onTestFinished, test } from 'vitest';
import { decodeText } from '../../src/util/text-file.js';
import { untilAbort } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';
import { CLI, runCli } from '../support/processes.js';

const env = { GANGLION_URL: '', GANGLION_TOKEN: '' };
const PATIENT = { timeout: 90_000 };

function start(cwd, ...args) {
  const child = spawn(process.execPath, [...CLI, ...args], { cwd, env: { ...process.env, ...env } });
  const exited = once(child, 'close');
  const stop = async (signal) => {
    child.kill(signal);
    return (await exited)[0];
  };
  onTestFinished(() => stop('SIGKILL'));
  return { child, stop };
}

async function serve(cwd = scratchFolder()) {
  const { child, stop } = start(cwd, 'serve', '--port', '0');
  const url = String(await once(child.stdout, 'data')).trim();
  const cli = (line, stdin = '') => runHere(line.split(' '), { cwd, env, stdin });
  const frames = [];
  const connect = async (handler) => {
    const token = (await cli('token --service')).stdout.trim();
    const neuron = new Neuron({ neuronId: 'worker', gatewayUrl: url, auth: () => token });
    neuron.handle({ type: 'core/echo', scope: 'any', concurrency: 1 }, handler);
    neuron.on('frame', (frame) => frames.push(frame));
    onTestFinished(() => neuron.stop({ drain: false }));
    await neuron.start();
    return token;
  };
  return { cwd, url, cli, stop, connect, frames };
}

test('tasks run prints progress and output, and Ctrl-C cancels', PATIENT, async () => {
  const { cwd, cli, connect } = await serve();
  await connect(async (input, { progress, signal }) => {
    await progress({ percent: 50, message: 'half' });
    return input === 0 ? untilAbort(signal) : input;
  });
  writeFileSync(join(cwd, 'in.json'), '\uFEFF"é"', 'utf16le');
  expect(await cli('tasks run core/echo --file in.json')).toEqual({
    code: 0,
    stdout: '"é"\n',
    stderr: '50% half\n',
  });

  const waiting = start(cwd, 'tasks', 'run', 'core/echo', '0', '--id', 'slow');
  await once(waiting.child.stderr, 'data');
  expect(await waiting.stop('SIGINT')).toBe(130);
  expect((await cli('tasks get slow')).stdout).toMatch(/status +cancelled/);
});

test('a task outlives the server, which stops cleanly', PATIENT, async () => {
  const { cwd, cli, stop } = await serve();
  expect((await cli('tasks submit core/echo - --id t --max-attempts 1', '7')).stdout).toBe('t\n');
  expect(await stop('SIGTERM')).toBe(0);
  expect(await cli('tasks list')).toMatchObject({ code: 1, stderr: expect.stringContaining('No server') });

  const { connect } = await serve(cwd);
  expect((await cli('tasks list')).stdout).toMatch(/^t +core\/echo .*waiting for a neuron/m);
  let calls = 0;
  await connect(async (input) => (calls++ === 0 ? Promise.reject(new Error('flaky')) : input));
  expect(await cli('tasks result t')).toMatchObject({ code: 1, stderr: expect.stringContaining('flaky') });
  expect((await cli('tasks retry t')).code).toBe(0);
  expect(JSON.parse((await cli('tasks result t --json')).stdout)).toEqual({
    taskId: 't',
    status: 'completed',
    output: 7,
  });
  expect(await cli('tasks cancel t')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('already ended'),
  });
});

test('revoking a capability or a token reaches a connected neuron', PATIENT, async () => {
  const { url, cli, connect, frames } = await serve();
  const token = await connect(async () => null);
  const admin = (
    await cli('token issue --org acme --uses admin,tasks --allow a/* --expires 1h')
  ).stdout.trim();
  expect(decodeJwt(admin)).toMatchObject({ orgId: 'acme', uses: ['admin', 'tasks'], allow: ['a/*'] });
  const neurons = async () =>
    (await fetch(`${url}/v1/neurons`, { headers: { authorization: `Bearer ${admin}` } })).text();

  expect(await neurons()).toContain('core/echo');
  await cli('token revoke-capability core/echo --reason retired');
  await expect.poll(neurons, PATIENT).not.toContain('core/echo');
  expect(await neurons()).toContain('worker');
  await expect
    .poll(() => frames)
    .toContainEqual(expect.objectContaining({ type: 'capability-revoked', reason: 'retired' }));
  expect((await cli('token restore-capability core/echo')).code).toBe(0);
  await cli(`token revoke ${token}`);
  await expect.poll(neurons, PATIENT).not.toContain('worker');
  expect((await cli(`tasks list --url ${url} --token ${token}`)).stderr).toContain('revoked');
});

test.each([
  ['token', '--service'],
  ['token --service --expires 5', 'with a unit', runCli],
  ['token revoke some-id', 'no store'],
  ['serve --port 0 --config missing.ts', 'missing.ts'],
])('%s is refused with the remedy', async (line, remedy, run = runHere) => {
  const result = await run(line.split(' '), { cwd: scratchFolder(), env });
  expect(result).toEqual({ code: 1, stdout: '', stderr: expect.stringContaining(remedy) });
});

test('input is UTF-8 or UTF-16, with or without a mark, and nothing else', () => {
  for (const text of ['"é😀"', '\uFEFF"é😀"'])
    for (const bytes of [
      Buffer.from(text),
      Buffer.from(text, 'utf16le'),
      Buffer.from(text, 'utf16le').swap16(),
    ])
      expect(decodeText(bytes, 'in.json')).toBe('"é😀"');
  expect(() => decodeText(Buffer.from('"é"', 'latin1'), 'in.json')).toThrow('in.json is not valid UTF-8');
});
