import { fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { ROOT } from './folders.js';

/** These save a quarter of a short run, which V8 would spend on tuning itself. */
const QUICK = ['--no-opt', '--min-semi-space-size=16'];

/** Node's arguments for the built command. */
export const CLI = [...QUICK, join(ROOT, 'dist/cli/main.js')];

/** Starts a program of `test/programs` on the built package. It is killed when the test ends. */
export function startProgram(name: string, argument: unknown = {}) {
  const child = fork(join(ROOT, 'test/programs', name), [JSON.stringify(argument)], {
    execArgv: QUICK,
  });
  const messages: unknown[] = [];
  child.on('message', (message) => messages.push(message));
  const exited = once(child, 'exit');
  const kill = async () => {
    child.kill('SIGKILL');
    await exited;
  };
  onTestFinished(kill);
  return { child, messages, exited, kill };
}

/** Runs a command to its end. */
export async function runCommand(command: string, args: string[], { cwd = ROOT, env = {}, stdin = '' } = {}) {
  const child = spawn(command, args, { cwd, env: { ...process.env, ...env } });
  onTestFinished(() => void child.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text;
    });
  }
  child.stdin.on('error', () => {}).end(stdin);
  const [code] = await once(child, 'close');
  return { code, ...output };
}

export const runCli = (args: string[], options) => runCommand(process.execPath, [...CLI, ...args], options);
