import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { failure } from './failure.js';

const MAX_MATCH_MS = 3000;

/** Inline, so that it survives bundling. */
const PROGRAM = `
  const { parentPort } = require('node:worker_threads');
  parentPort.on('message', ({ regex, texts, limit }) => {
    const hits = [];
    for (let index = 0; index < texts.length && hits.length < limit; index++) {
      const column = texts[index].search(regex);
      if (column >= 0) hits.push({ index, column });
    }
    parentPort.postMessage(hits);
  });`;

export interface Hit {
  index: number;
  column: number;
}

/** Runs a model's regular expressions on a thread of their own, where one that never ends can be stopped. */
export class Matcher {
  readonly #worker = new Worker(PROGRAM, { eval: true, execArgv: [], env: {} });
  readonly #online = once(this.#worker, 'online');

  private constructor(private readonly signal?: AbortSignal) {
    this.#online.catch(() => undefined);
  }

  static async using<T>(signal: AbortSignal | undefined, work: (matcher: Matcher) => Promise<T>): Promise<T> {
    const matcher = new Matcher(signal);
    try {
      return await work(matcher);
    } finally {
      await matcher.#worker.terminate();
    }
  }

  /** The first `limit` texts that match. One call at a time. */
  async find(regex: RegExp, texts: string[], limit: number): Promise<Hit[]> {
    await this.#online;
    this.#worker.postMessage({ regex, texts, limit });
    const deadline = AbortSignal.timeout(MAX_MATCH_MS);
    try {
      const signal = this.signal ? AbortSignal.any([this.signal, deadline]) : deadline;
      const [hits] = await once(this.#worker, 'message', { signal });
      return hits;
    } catch (error) {
      this.signal?.throwIfAborted();
      if (!deadline.aborted) throw error;
      throw failure('The pattern takes too long to match. Simplify it: avoid nested repeats such as (a+)+.');
    }
  }
}
