import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { runInNewContext } from 'node:vm';
import { Worker } from 'node:worker_threads';
import { type ErrorInfo, GanglionError, hasCode } from '../../protocol/errors.js';
import { nextTurn } from '../../util/pause.js';
import { Turns } from '../../util/turns.js';
import { type InputOf, JOBS, type JobName, type Order, type OutputOf } from './jobs.js';

const MAX_THREADS = 2;
const MAX_HEAP_BYTES = 256 * 2 ** 20;
const IDLE_MS = 30_000;
const MIN_WATCH_MS = 50;
/** The deadline of any job where no thread can be started. */
const MAX_INLINE_MS = 500;

/** A job was stopped for the time or the memory that it took. */
export class TooCostly extends Error {}

export interface JobOptions {
  /** The deadline, from when the job begins. */
  ms: number;
  /** Whose job it is. One owner's jobs run one at a time. */
  owner: string;
  /** Drops the job if it has not begun. */
  signal?: AbortSignal;
}

const turns = new Turns(MAX_THREADS);
const idle = new Map<Worker, NodeJS.Timeout>();
let program: { path?: string } | undefined;

/** Runs a job on another thread. @throws {@link TooCostly}, or what the job threw. */
export function offLoop<Name extends JobName>(
  name: Name,
  input: InputOf<Name>,
  { ms, owner, signal }: JobOptions,
): Promise<OutputOf<Name>> {
  return turns.take(owner, async () => {
    signal?.throwIfAborted();
    const worker = takeIdle() ?? start();
    return worker ? runOn(worker, { name, input }, ms) : runInline({ name, input });
  });
}

function takeIdle(): Worker | undefined {
  const [worker] = idle.keys();
  if (worker) forget(worker);
  return worker;
}

function forget(worker: Worker): void {
  clearTimeout(idle.get(worker));
  idle.delete(worker);
}

function rest(worker: Worker): void {
  const end = () => {
    forget(worker);
    void worker.terminate();
  };
  worker.unref();
  idle.set(worker, setTimeout(end, IDLE_MS).unref());
}

function start(): Worker | undefined {
  program ??= { path: findProgram() };
  if (!program.path) return undefined;
  const resourceLimits = { maxOldGenerationSizeMb: MAX_HEAP_BYTES / 2 ** 20 };
  const worker = new Worker(program.path, { execArgv: [], env: {}, resourceLimits });
  return worker.on('error', () => forget(worker));
}

/** A bundle that runs without the installed package has no file to start a thread from. */
function findProgram(): string | undefined {
  try {
    const manifest = createRequire(import.meta.url).resolve('ganglion/package.json');
    const path = join(manifest, '..', 'dist', 'thread.js');
    if (existsSync(path) && process.permission?.has('worker') !== false) return path;
  } catch {
    // It is warned of below.
  }
  process.emitWarning(
    `Ganglion cannot start a thread, so a costly schema, page or patch may hold the event loop for ${MAX_INLINE_MS} ms. Install the package beside your bundle, and allow worker threads.`,
  );
  return undefined;
}

function runOn<Name extends JobName>(
  worker: Worker,
  order: Order<Name>,
  ms: number,
): Promise<OutputOf<Name>> {
  return new Promise((resolve, reject) => {
    let deadline: NodeJS.Timeout | undefined;
    let isOver = false;
    const end = () => {
      isOver = true;
      clearTimeout(deadline);
      worker.off('message', onMessage).off('error', stop);
    };
    const stop = (error: unknown) => {
      end();
      const reason = hasCode(error, 'ERR_WORKER_OUT_OF_MEMORY') ? new TooCostly('too much memory') : error;
      void worker.terminate().then(() => reject(reason));
    };
    // A crowded machine is no fault of the job's, so the time runs out only once the process has had as much CPU.
    const watch = (due: number) => {
      const left = due - cpuMs();
      if (left > 0) deadline = setTimeout(watch, Math.max(left, MIN_WATCH_MS), due);
      // If it was this thread that was busy, the answer may be waiting to be read.
      else void nextTurn().then(() => isOver || stop(new TooCostly(`more than ${ms} ms`)));
    };
    const onMessage = (reply: { isLoaded?: true; output: OutputOf<Name>; failure?: string | ErrorInfo }) => {
      const { isLoaded, output, failure } = reply;
      if (isLoaded) return watch(cpuMs() + ms);
      end();
      rest(worker);
      if (failure === undefined) resolve(output);
      else reject(typeof failure === 'string' ? new Error(failure) : GanglionError.fromInfo(failure));
    };
    try {
      worker.postMessage(order);
    } catch (error) {
      rest(worker);
      throw error;
    }
    worker.on('message', onMessage).on('error', stop).ref();
  });
}

function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1_000;
}

/** The timeout of `node:vm` stops whatever the script calls, a regular expression included. */
async function runInline<Name extends JobName>({ name, input }: Order<Name>): Promise<OutputOf<Name>> {
  const work = await JOBS[name]();
  await nextTurn();
  try {
    // The job gets a copy, as it would on a thread.
    return runInNewContext('run()', { run: () => work(structuredClone(input)) }, { timeout: MAX_INLINE_MS });
  } catch (error) {
    throw hasCode(error, 'ERR_SCRIPT_EXECUTION_TIMEOUT')
      ? new TooCostly(`more than ${MAX_INLINE_MS} ms`)
      : error;
  }
}
