import { Readable } from 'node:stream';
import { format } from 'node:util';
import { vi } from 'vitest';
import { execute } from '../../src/cli/program.js';
import { ROOT } from './folders.js';

const EVENTS = [
  ...['SIGINT', 'SIGTERM', 'SIGHUP'].map((name) => [process, name]),
  ...[process.stdout, process.stderr].map((stream) => [stream, 'error']),
];

/**
 * As `runCli`, with no process to start. It borrows this one's folder, environment and streams, so calls cannot overlap.
 * Node loads a configuration only once, and a mistake in the flags of any command but `run` exits.
 */
export async function runHere(args: string[], { cwd = ROOT, env = {}, stdin = '' } = {}) {
  const output = { stdout: '', stderr: '' };
  const before = { cwd: process.cwd(), env: { ...process.env } };
  const listeners = EVENTS.flatMap(([emitter, name]) => emitter.listeners(name));
  const spies = [
    vi
      .spyOn(process, 'stdin', 'get')
      .mockReturnValue(Readable.from([Buffer.from(stdin)], { objectMode: false })),
    ...Object.entries({ stdout: 'log', stderr: 'error' }).flatMap(([name, method]) => [
      vi.spyOn(process[name], 'write').mockImplementation((text) => {
        output[name] += text;
        return true;
      }),
      vi
        .spyOn(console, method)
        .mockImplementation((...values) => process[name].write(`${format(...values)}\n`)),
    ]),
  ];
  process.chdir(cwd);
  Object.assign(process.env, env);
  try {
    await execute(args);
    return { code: process.exitCode ?? 0, ...output };
  } finally {
    process.exitCode = undefined;
    process.chdir(before.cwd);
    for (const name of Object.keys(env)) delete process.env[name];
    Object.assign(process.env, before.env);
    for (const spy of spies) spy.mockRestore();
    for (const [emitter, name] of EVENTS)
      for (const added of emitter.listeners(name)) if (!listeners.includes(added)) emitter.off(name, added);
  }
}
