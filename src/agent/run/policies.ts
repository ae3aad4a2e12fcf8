import { type ErrorCode, errorInfo, GanglionError, messageOf } from '../../protocol/errors.js';
import {
  type CheckContext,
  type OutputPolicy,
  policyResultSchema,
  type SafetyPolicy,
} from '../../protocol/hooks.js';
import { textOf } from '../../protocol/messages.js';
import type { EngineOutput } from '../../protocol/output.js';
import type { InputEnvelope, RunSettings } from '../../protocol/request.js';
import { callback, parseOrThrow } from '../../protocol/validation.js';
import { copyOf } from '../../util/plain-data.js';
import { withTimeout } from '../../util/waiting.js';
import type { Run } from './run.js';

/** The user's checks on what comes in and what goes out. They run in the order of registration. */
export class Policies {
  readonly #onInput = new Set<{ policy: SafetyPolicy }>();
  readonly #onOutput = new Set<{ policy: OutputPolicy }>();

  /** Whether an answer must be held back until it has been checked. */
  get holdsOutput(): boolean {
    return this.#onOutput.size > 0;
  }

  addForInput(policy: SafetyPolicy): () => void {
    return add(this.#onInput, policy);
  }

  addForOutput(policy: OutputPolicy): () => void {
    return add(this.#onOutput, policy);
  }

  /** @throws unless every safety policy passes the run's input, and the instructions and history that came with it. */
  async checkInput(run: Run, signal: AbortSignal): Promise<void> {
    // Each call gets a copy of its context, so one that held the history would make this quadratic.
    const { history: _, instructions: __, ...bare } = run.request.settings;
    for (const { policy } of [...this.#onInput]) {
      await ask(run, 'SAFETY_VIOLATION', policy, run.request.input, signal);
      for (const given of givenWith(run.request.settings))
        await ask(run, 'SAFETY_VIOLATION', policy, given, signal, bare);
    }
  }

  /** Gives each output policy what the one before it left. @throws unless they all pass it. */
  async checkOutput(
    run: Run,
    given: EngineOutput,
    signal: AbortSignal,
    rewrite: (output: EngineOutput, content: string) => Promise<EngineOutput>,
  ): Promise<EngineOutput> {
    let output = given;
    for (const { policy } of [...this.#onOutput]) {
      const content = await ask(run, 'OUTPUT_BLOCKED', policy, output, signal);
      if (content !== undefined) output = await rewrite(output, content);
    }
    return output;
  }
}

/** What a hook or a policy is told of the request. It is a copy, so neither can widen the run's rights. */
export function contextOf(
  { request }: Run,
  signal: AbortSignal,
  settings: RunSettings = request.settings,
): CheckContext {
  const { traceId, sessionId, requestId } = request;
  return { ...copyOf(settings), traceId, sessionId, requestId, signal };
}

/** All else that a caller puts before the model, each piece in the shape of an input. */
function* givenWith({ instructions, history = [] }: RunSettings): Generator<InputEnvelope> {
  if (instructions) yield { content: instructions, metadata: { source: 'instructions' } };
  for (const message of history) {
    const isText = message.content.every(({ type }) => type === 'text');
    yield {
      content: isText ? textOf(message) : message.content,
      metadata: { source: 'history', role: message.role },
    };
  }
}

function add<Policy>(entries: Set<{ policy: Policy }>, policy: Policy): () => void {
  const entry = { policy: parseOrThrow(callback<Policy>(), policy, 'INVALID_CONFIG', 'policy') };
  entries.add(entry);
  return () => void entries.delete(entry);
}

/** Fails closed: a policy that throws, hangs or answers nonsense has not passed. @returns its rewrite, if any. */
async function ask<Subject>(
  run: Run,
  code: ErrorCode,
  policy: (subject: Subject, context: CheckContext) => unknown,
  subject: Subject,
  signal: AbortSignal,
  settings?: RunSettings,
): Promise<string | undefined> {
  const { safety, hooks } = run.services.config;
  const ms = safety.policyTimeoutMs ?? hooks.writeHookTimeout;
  const name = policy.name ? `The policy "${policy.name}"` : 'A policy';
  const { passed, violations, content } = await withTimeout(
    (own) => policy(copyOf(subject), contextOf(run, own, settings)),
    {
      ms,
      parent: signal,
      clock: run.services.clock,
      onTimeout: () => new Error(`It did not answer within ${ms} ms. Raise safety.policyTimeoutMs.`),
    },
  )
    .then((result) => parseOrThrow(policyResultSchema, result, code, 'result'))
    .catch((cause: unknown) => {
      signal.throwIfAborted();
      const { message, userMessage } = errorInfo('HOOK_FAILED', `${name} failed: ${messageOf(cause)}`);
      throw new GanglionError(code, message, { cause, userMessage });
    });
  const reasons = violations.map(({ message }) => message).join('; ') || 'no reason was given';
  if (!passed) throw new GanglionError(code, `${name} refused it: ${reasons}`, { details: { violations } });
  if (violations.length > 0) run.emit('warning', { message: `${name} warns: ${reasons}`, violations });
  return content;
}
