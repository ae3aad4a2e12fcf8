import { messageOf } from '../protocol/errors.js';
import type { Frame, Progress, TaskPayload } from '../protocol/frames.js';
import { type Logger, withFields } from '../protocol/logger.js';
import { encodePayload, INPUT_MISMATCH } from '../protocol/tasks.js';
import { startOf } from '../protocol/text.js';
import { resultOf } from '../util/generators.js';
import type { HandlerContext, Served } from './capability.js';

const MAX_WAITING_UPDATES = 64;
const MAX_PROGRESS_LENGTH = 64 * 1024;
const MAX_REASON_LENGTH = 2_000;

export type Result = Frame<'ack'> | Frame<'nack'>;
type NackKind = Frame<'nack'>['kind'];

class TerminalFailure extends Error {
  constructor(
    reason: string,
    readonly code?: string,
  ) {
    super(reason);
  }
}

/** One lease in a neuron's hands: from its arrival, through its handler, to its ack or nack. */
export class Attempt {
  readonly leaseId: string;
  readonly task: TaskPayload;
  /** Whether the gateway must confirm the start. */
  readonly asksToStart: boolean;
  /** When the handler began, in milliseconds since the epoch. Unset while it waits for a slot. */
  startedAt: number | undefined;
  #controller: AbortController | undefined;
  #updates: Progress[] = [];
  #reporting: Promise<void> | undefined;
  #ended = false;

  constructor(
    { leaseId, task, askToStart = false }: Frame<'lease'>,
    private readonly neuronId: string,
    private readonly log: Logger,
    private readonly post: (frame: Frame<'progress'>) => Promise<unknown>,
  ) {
    this.leaseId = leaseId;
    this.task = task;
    this.asksToStart = askToStart;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    return this.#controller.signal;
  }

  abort(reason: string): void {
    this.#controller ??= new AbortController();
    this.#controller.abort(new DOMException(reason, 'AbortError'));
  }

  nack(kind: NackKind, reason: string, code?: string): Result {
    const { neuronId, leaseId } = this;
    const started = this.startedAt !== undefined;
    return {
      type: 'nack',
      neuronId,
      leaseId,
      kind,
      reason: startOf(reason, MAX_REASON_LENGTH),
      code,
      started,
    };
  }

  /** Checks the input, runs the handler and checks its output. Never rejects. */
  async run(served: Served): Promise<Result> {
    this.startedAt = Date.now();
    const result = await this.#work(served).catch((error: unknown) => this.#failure(error));
    this.#ended = true;
    if (this.#reporting) await this.#reporting;
    return result;
  }

  async #work({ checkInput, checkOutput, handler }: Served): Promise<Result> {
    let { input } = this.task;
    if (checkInput) {
      const checked = await checkInput(input);
      if (!checked.ok) return this.#mismatch(INPUT_MISMATCH, checked.problems);
      input = checked.value;
    }
    this.#controller?.signal.throwIfAborted();
    const context = this.#context();
    let output = await resultOf(await handler(input, context), context);
    this.#controller?.signal.throwIfAborted();
    if (checkOutput) {
      const checked = await checkOutput(output);
      if (!checked.ok) return this.#mismatch('The output does not match its schema: ', checked.problems);
      output = checked.value;
    }
    try {
      encodePayload(output, 'The output');
    } catch (error) {
      return this.nack('terminal', messageOf(error), 'INVALID_OUTPUT');
    }
    return { type: 'ack', neuronId: this.neuronId, leaseId: this.leaseId, output };
  }

  #mismatch(lead: string, problems: string[]): Result {
    return this.nack('schema-mismatch', lead + problems.join('; '));
  }

  #failure(error: unknown): Result {
    if (error instanceof TerminalFailure) return this.nack('terminal', String(error.message), error.code);
    if (this.#controller?.signal.aborted) return this.nack('cancelled', messageOf(this.signal.reason));
    this.log.warn({ err: error, leaseId: this.leaseId, taskId: this.task.taskId }, 'handler failed');
    return this.nack('retryable', messageOf(error));
  }

  #context(): HandlerContext {
    const attempt = this;
    const { leaseId, task } = this;
    return {
      task,
      leaseId,
      get signal() {
        return attempt.signal;
      },
      log: withFields(this.log, { leaseId, taskId: task.taskId, capability: task.type }),
      progress: (update) => this.#report(update),
      fail(reason, { code } = {}) {
        throw new TerminalFailure(reason, code === undefined ? undefined : String(code));
      },
    };
  }

  #report(update: Progress): void {
    if (this.#ended) return;
    const { message, data } = update;
    // NaN, as from 0 of 0 rows, would travel as null and get the whole update refused.
    const percent = Number.isFinite(update.percent) ? update.percent : undefined;
    if (this.#updates.push({ percent, message, data }) > MAX_WAITING_UPDATES) this.#updates.shift();
    this.#reporting ??= Promise.resolve().then(() => this.#sendUpdates());
  }

  async #sendUpdates(): Promise<void> {
    const { neuronId, leaseId } = this;
    for (let update = this.#updates.shift(); update; update = this.#updates.shift()) {
      try {
        if (encodePayload(update, 'The update').length > MAX_PROGRESS_LENGTH)
          throw new Error('it is above 64 KiB');
        await this.post({ type: 'progress', neuronId, leaseId, ...update });
      } catch (err) {
        this.log.debug({ err, leaseId }, 'progress update dropped');
        // The result must not wait behind a backlog that cannot be sent.
        this.#updates = this.#updates.slice(-1);
      }
    }
    this.#reporting = undefined;
  }
}
