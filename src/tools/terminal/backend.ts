import type { ChildProcess, spawn as nodeSpawn, SpawnOptions } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { GanglionError, hasCode, messageOf } from '../../protocol/errors.js';
import { environmentWith } from './environment.js';
import { BoundedOutput } from './output.js';
import { supervise } from './supervise.js';

const spawn: typeof nodeSpawn = createRequire(import.meta.url)('cross-spawn');

/** Runs its argument, then tells the working folder on descriptor 3, which the command never sees. */
const WRAPPER = 'eval "shift; $1" 3>&-; { set -- "$?"; command pwd -P >&3; exit "$1"; } 2>/dev/null';
const MAX_PATH_BYTES = 8192;

/** What holds for every command of a {@link TerminalBackend}. */
export interface TerminalOptions {
  /** Environment variables to pass on besides the usual few: names, or prefixes ending in `*`. */
  env?: readonly string[];
  /** How much of stdout, and of stderr, is kept: half from the start and half from the end. Default: 32 KiB. */
  maxOutputBytes?: number;
}

/** Where a command runs, and for how long. */
export interface CommandOptions {
  /** Default: this process's working folder. */
  cwd?: string;
  /** Default: 30 seconds. */
  timeoutMs?: number;
  /** Ends the command, whose promise then rejects with the signal's reason. */
  signal?: AbortSignal;
}

/** How a command ended. One that fails or runs out of time still has a result. */
export interface CommandResult {
  /** 128 plus the signal's number, if a signal ended it. */
  exitCode: number;
  stdout: string;
  stderr: string;
  timedOut: boolean;
  /** The working folder that it ended in. */
  cwd: string;
}

/** Runs commands with no stdin and no terminal, each in a process group that ends with it. It is no sandbox. */
export class TerminalBackend {
  constructor(private readonly options: TerminalOptions = {}) {}

  /** Runs a command line in bash, or in `sh` where there is none, or in `cmd.exe` on Windows. */
  run(command: string, options: CommandOptions = {}): Promise<CommandResult> {
    if (process.platform === 'win32') return this.#start(command, [], options, { shell: true });
    const shell = ['/bin/bash', '/usr/bin/bash'].find((path) => existsSync(path)) ?? '/bin/sh';
    return this.#start(shell, ['-c', WRAPPER, shell, command], options, {
      stdio: ['ignore', 'pipe', 'pipe', 'pipe'],
    });
  }

  /** Runs a program with no shell, so its arguments stay data. */
  exec(program: string, args: readonly string[], options: CommandOptions = {}): Promise<CommandResult> {
    return this.#start(program, args, options);
  }

  async #start(
    program: string,
    args: readonly string[],
    { cwd = '.', timeoutMs = 30_000, signal }: CommandOptions,
    overrides: SpawnOptions = {},
  ): Promise<CommandResult> {
    signal?.throwIfAborted();
    if ([program, cwd, ...args].some((text) => text.includes('\0')))
      throw new GanglionError('TOOL_INVALID_INPUT', 'A command cannot hold a NUL character.');
    if (!isFolder(cwd))
      throw new GanglionError(
        'TOOL_INVALID_INPUT',
        `${cwd} is not a folder. Run the command in one that exists.`,
      );
    const { env = [], maxOutputBytes = 32 * 1024 } = this.options;
    let result: CommandResult;
    try {
      const child = spawn(program, [...args], {
        cwd,
        env: environmentWith(env),
        stdio: ['ignore', 'pipe', 'pipe'],
        detached: process.platform !== 'win32',
        windowsHide: true,
        ...overrides,
      });
      const stdout = collect(child, 1, maxOutputBytes);
      const stderr = collect(child, 2, maxOutputBytes);
      const folder = collect(child, 3, MAX_PATH_BYTES);
      result = {
        ...(await supervise(child, timeoutMs, signal)),
        stdout: stdout.toString(),
        stderr: stderr.toString(),
        cwd: resolve(cwd, folder.toString().replace(/\n$/, '')),
      };
    } catch (cause) {
      throw new GanglionError('TOOL_FAILED', `Cannot start ${program}: ${explain(cause)}`, {
        cause,
        retryable: false,
      });
    }
    signal?.throwIfAborted();
    return result;
  }
}

export function isFolder(path: string): boolean {
  return existsSync(path) && statSync(path).isDirectory();
}

function collect(child: ChildProcess, descriptor: number, maxBytes: number): BoundedOutput {
  const output = new BoundedOutput(maxBytes);
  // A child that could not start for want of descriptors has no `stdio`.
  child.stdio?.[descriptor]?.on('data', (chunk: Buffer) => output.add(chunk));
  return output;
}

function explain(cause: unknown): string {
  if (hasCode(cause, 'ENOENT')) return 'it is not installed, or not on the PATH.';
  if (hasCode(cause, 'E2BIG')) return 'the command is too long. Put it in a file and run that.';
  return messageOf(cause);
}
