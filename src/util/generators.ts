import { type Progress, progressSchema } from '../protocol/frames.js';
import { ToolContent } from '../protocol/tool.js';
import { isRecord } from '../protocol/validation.js';

/** A generator that never waits for anything would keep timers, and so its own timeout, from running. */
const BUSY_MS = 20;

const updateSchema = progressSchema.strict();

/** What a tool or a handler gives when it is written as a generator. */
export type Yielding<Result> = Returning<Result> | Returning<void>;
type Returning<Result> = Generator<unknown, Result, undefined> | AsyncGenerator<unknown, Result, undefined>;

/**
 * The result of a tool or a handler. A generator is run to its end: each yield is reported as progress, and the
 * result is what it returns, or else its last yield. Once `signal` aborts, it is closed at its next yield.
 */
export async function resultOf(
  returned: unknown,
  context: { signal: AbortSignal; progress(update: Progress): void },
): Promise<unknown> {
  const steps = stepsOf(returned);
  if (!steps) return returned;
  let last: unknown;
  let restedAt = Date.now();
  try {
    for (;;) {
      context.signal.throwIfAborted();
      const step = await steps.next();
      const value = await step.value;
      context.signal.throwIfAborted();
      if (step.done) return value === undefined ? last : value;
      last = value;
      context.progress(progressOf(value));
      if (Date.now() - restedAt < BUSY_MS) continue;
      await new Promise((resolve) => setTimeout(resolve));
      restedAt = Date.now();
    }
  } finally {
    await steps.return?.(undefined);
  }
}

type Steps = Iterator<unknown, unknown> | AsyncIterator<unknown, unknown>;

/** It goes by shape, since a compiler may have turned the generator into a plain object. */
function isGenerator(value: object): value is Steps {
  return ['next', 'return', 'throw'].every((method) => typeof Reflect.get(value, method) === 'function');
}

/** An instance of a class, such as an SDK's page of results, is data even if it can be iterated. */
function isPlainAsyncIterable(value: object): value is AsyncIterable<unknown> {
  return Symbol.asyncIterator in value && Object.getPrototypeOf(value) === Object.prototype;
}

function stepsOf(value: unknown): Steps | undefined {
  if (!isRecord(value)) return undefined;
  if (isGenerator(value)) return value;
  return isPlainAsyncIterable(value) ? value[Symbol.asyncIterator]() : undefined;
}

function progressOf(value: unknown): Progress {
  if (typeof value === 'string') return { message: value };
  if (value instanceof ToolContent) return {};
  try {
    // A copy, since the generator may go on to change what it has yielded.
    const data: unknown = JSON.parse(JSON.stringify(value));
    return updateSchema.safeParse(data).data ?? { data };
  } catch {
    return {};
  }
}
