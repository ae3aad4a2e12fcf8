import { messageOf } from '../protocol/errors.js';
import type { Capability, Progress, TaskPayload } from '../protocol/frames.js';
import type { JsonSchema } from '../protocol/json-schema.js';
import { validatorFor } from '../protocol/json-schema.js';
import type { Logger } from '../protocol/logger.js';
import { type Checked, checkTyped, type TypedSchema } from '../protocol/standard-schema.js';

/** A capability, with raw JSON Schemas if it has any. */
export type CapabilityRegistration = Capability;

/** The second argument of every handler. */
export interface HandlerContext {
  task: TaskPayload;
  leaseId: string;
  /** Aborts with an `AbortError` when the task is cancelled, the lease is lost or the neuron stops. */
  signal: AbortSignal;
  /** The neuron's logger, with this lease's ids added. */
  log: Logger;
  /** Reports progress without waiting. Updates that come faster than they can be sent are thinned out. */
  progress(update: Progress): void;
  /** Fails the task for good, with no further attempt. It throws. */
  fail(reason: string, options?: { code?: string }): never;
}

/**
 * Does a task's work. If it throws, the task is tried again.
 * A generator's yields are progress, and its output is what it returns, or else its last yield.
 */
export type Handler<TInput = unknown, TOutput = unknown> = (
  input: TInput,
  ctx: HandlerContext,
) => Promise<TOutput> | TOutput;

export type Check = (value: unknown) => Promise<Checked<unknown>>;

/** A capability as a neuron serves it. */
export interface Served {
  capability: Capability;
  checkInput?: Check;
  checkOutput?: Check;
  // A method, so that a handler of any input type fits: `checkInput` is what vouches for it.
  handler(input: unknown, ctx: HandlerContext): unknown;
}

/** Checks by the zod schema if there is one, else by the JSON Schema, else not at all. */
export function checkFor(typed: TypedSchema | undefined, json: JsonSchema | undefined): Check | undefined {
  if (typed) return (value) => checkTyped(typed, value);
  if (!json) return undefined;
  return async (value) => {
    try {
      const validate = await validatorFor(json);
      // A copy, so that a date counts as the string that it travels as, and defaults change no one's object.
      const copy: unknown = JSON.parse(JSON.stringify(value) ?? 'null');
      const problems = validate(copy);
      return problems.length === 0 ? { ok: true, value: copy } : { ok: false, problems };
    } catch (error) {
      return { ok: false, problems: [`it could not be checked (${messageOf(error)})`] };
    }
  };
}
