import { type ChildProcess, fork } from 'node:child_process';
import { closeSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { type Deferred, deferred } from '../../src/util/waiting.js';
import type { Note } from './ledger.js';
import { type Order, READY, type Reply, replySchema, type Setup, type ToolSet } from './orders.js';

const GONE = { message: 'the process has ended', passes: true };

const running = new Set<ChildProcess>();
// A stopped child would not notice that its driver has gone.
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL');
});

/** A place in the cluster, filled by one process after another. */
export class Member {
  /** Whether its process has started, and is neither paused nor on its way out. */
  isUp = false;
  /** The present process's name in the ledger. */
  name = '';
  /** The tools of the next process. */
  tools: ToolSet = 'first';
  readonly #asked = new Map<number, Deferred<Reply>>();
  #child: ChildProcess | undefined;
  #exited = Promise.resolve();
  #starts = 0;
  #orders = READY;

  constructor(
    private readonly program: string,
    private readonly setup: Omit<Setup, 'name' | 'tools'>,
    private readonly note: Note,
    private readonly preload: string[] = [],
  ) {}

  /** @returns false if the process ended before it was ready, as it does while a server is down. */
  async start(): Promise<boolean> {
    const name = `${this.setup.slot}.${++this.#starts}`;
    const log = openSync(join(this.setup.folder, `${name}.log`), 'a');
    const child = fork(this.program, [JSON.stringify({ ...this.setup, name, tools: this.tools })], {
      execArgv: this.preload.flatMap((module) => ['--import', module]),
      // No key or server of the developer's is passed on.
      env: { PATH: process.env.PATH, TMPDIR: process.env.TMPDIR },
      stdio: ['ignore', log, log, 'ipc'],
    });
    closeSync(log);
    running.add(child);
    this.#child = child;
    this.name = name;
    child.on('message', (message) => this.#answer(replySchema.parse(message)));
    this.#exited = new Promise((resolve) => {
      child.once('exit', (code) => {
        if (this.isUp || (code && !this.#asked.has(READY)))
          this.note('trouble', name, `crashed with code ${code}`);
        this.isUp = false;
        running.delete(child);
        for (const number of this.#asked.keys()) this.#answer({ number, error: GONE });
        resolve();
      });
    });
    this.isUp = !(await this.#replyTo(READY)).error;
    return this.isUp;
  }

  ask(order: Order): Promise<Reply> {
    const number = ++this.#orders;
    const replied = this.#replyTo(number);
    this.#child?.send({ number, order }, (error) => error && this.#answer({ number, error: GONE }));
    return replied;
  }

  signal(signal: 'SIGSTOP' | 'SIGCONT'): void {
    this.isUp = signal === 'SIGCONT';
    this.#child?.kill(signal);
  }

  end(signal: 'SIGKILL' | 'SIGTERM'): Promise<void> {
    this.isUp = false;
    this.#child?.kill(signal);
    return this.#exited;
  }

  #replyTo(number: number): Promise<Reply> {
    const reply = deferred<Reply>();
    this.#asked.set(number, reply);
    return reply.promise;
  }

  #answer(reply: Reply): void {
    this.#asked.get(reply.number)?.resolve(reply);
    this.#asked.delete(reply.number);
  }
}
