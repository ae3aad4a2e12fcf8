import type { ChildProcessWithoutNullStreams, spawn as nodeSpawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { getDefaultEnvironment } from '@modelcontextprotocol/sdk/client/stdio.js';
import { ReadBuffer, serializeMessage } from '@modelcontextprotocol/sdk/shared/stdio.js';
import type { Transport } from '@modelcontextprotocol/sdk/shared/transport.js';
import type { JSONRPCMessage } from '@modelcontextprotocol/sdk/types.js';
import { GanglionError, hasCode, messageOf } from '../../protocol/errors.js';
import { endOf } from '../../protocol/text.js';
import { deferred, untilAborted } from '../../util/waiting.js';
import { endWithUs, signalGroup } from '../process-group.js';

/** Node's `spawn`, but able to start `npx` and other `.cmd` files on Windows. */
const spawn: typeof nodeSpawn = createRequire(import.meta.url)('cross-spawn');

const STDERR_TAIL = 1_000;
/** How long a server has to react to the end of its input, and then to each signal. */
const GRACE_MS = 500;

interface Program {
  command: string;
  args: string[];
  env: Record<string, string>;
  cwd?: string;
}

/** Unlike the SDK's transport, this ends the server's own children too, such as the real server under `npx`. */
export class StdioTransport implements Transport {
  onclose?: Transport['onclose'];
  onerror?: Transport['onerror'];
  onmessage?: Transport['onmessage'];
  readonly #buffer = new ReadBuffer();
  readonly #ended = deferred();
  #child: ChildProcessWithoutNullStreams | undefined;
  #stderr = '';
  /** Why it ended, unless that was our wish. */
  #fate: string | undefined;
  #closing: Promise<void> | undefined;

  constructor(private readonly program: Program) {}

  async start(): Promise<void> {
    const { command, args, env, cwd } = this.program;
    if (cwd && !existsSync(cwd)) throw new Error(`the folder ${cwd} does not exist; check "cwd"`);
    const child = spawn(command, args, {
      cwd,
      env: { ...getDefaultEnvironment(), ...env },
      detached: process.platform !== 'win32',
      windowsHide: true,
    });
    this.#child = child;
    const release = endWithUs(child);
    child.on('error', (error) => {
      this.#fate = hasCode(error, 'ENOENT')
        ? `the command "${command}" was not found; ${/\s/.test(command) ? 'check its path, and put any arguments in "args"' : 'install it, or give its full path'}`
        : error.message;
    });
    child.on('exit', (code, signal) => {
      if (!this.#closing) this.#fate ??= signal ? `it was ended by ${signal}` : `it exited with code ${code}`;
      signalGroup(child, 'SIGKILL');
      release();
      // A descendant that left the group may hold the pipes open.
      setTimeout(() => {
        for (const pipe of child.stdio) pipe?.destroy();
      }, GRACE_MS).unref();
    });
    child.on('close', () => {
      this.#ended.resolve();
      this.onclose?.();
    });
    child.stdin.on('error', (error) => this.onerror?.(error));
    child.stdout.on('data', (chunk: Buffer) => this.#read(chunk));
    child.stderr.setEncoding('utf8').on('data', (text: string) => {
      this.#stderr = endOf(this.#stderr + text, STDERR_TAIL);
    });
    await once(child, 'spawn');
  }

  /** A write that fails means that the server is dying, and the request learns that from `onclose`. */
  async send(message: JSONRPCMessage): Promise<void> {
    this.#child?.stdin.write(serializeMessage(message));
  }

  close(): Promise<void> {
    this.#closing ??= this.#stop();
    return this.#closing;
  }

  /** What became of the server, or else `reason`, with the last of its stderr. */
  explain(reason: string): string {
    const tail = this.#stderr.trim();
    return `${this.#fate ?? reason}${tail && (this.#fate || this.#closing) ? `; its stderr ends: ${tail}` : ''}`;
  }

  async #stop(): Promise<void> {
    const child = this.#child;
    if (!child) return;
    const grace = () => untilAborted(this.#ended.promise, AbortSignal.timeout(GRACE_MS)).catch(() => {});
    child.stdin.end();
    await grace();
    for (const signal of ['SIGTERM', 'SIGKILL'] as const) {
      if (child.exitCode === null && child.signalCode === null) signalGroup(child, signal);
      await grace();
    }
  }

  #read(chunk: Buffer): void {
    try {
      this.#buffer.append(chunk);
    } catch (error) {
      this.#fate = `it sent too large a message (${messageOf(error)})`;
      return void this.close();
    }
    for (;;) {
      try {
        const message = this.#buffer.readMessage();
        if (!message) return;
        this.onmessage?.(message);
      } catch (error) {
        // Servers print banners and logs on stdout. Such a line is skipped.
        this.onerror?.(GanglionError.from(error));
      }
    }
  }
}
