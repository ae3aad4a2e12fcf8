import { HANDLER_FAILED } from '../protocol/disclosure.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import {
  type PlanReview,
  type PlanReviewHandler,
  type PlanReviewRequest,
  planReviewSchema,
} from '../protocol/plan.js';
import { type Decision, decisionSchema } from '../protocol/session-wire.js';
import type { ApprovalAnswer, ApprovalHandler, ApprovalRequest } from '../protocol/tool.js';
import { isRecord, parseOrThrow } from '../protocol/validation.js';
import { copyOf } from '../util/plain-data.js';
import { deferred } from '../util/waiting.js';

/** Asks a handler. `unneeded` aborts once the question is closed. */
export type Consult = (unneeded: AbortSignal) => Promise<Decision>;

/** The ways in which this process can answer a question: the host's handlers, and a reader that answers as it reads. */
export class Approvals {
  handler: ApprovalHandler | undefined;
  planHandler: PlanReviewHandler | undefined;
  readonly #waiting = new Map<string, { resolve(decision: Decision): void; isConsulted: boolean }>();
  /** For each run with open questions, what resolves once all of them are closed. */
  readonly #queues = new Map<string, Promise<unknown>>();

  /** @returns nothing if no handler is set. */
  aboutCall(request: ApprovalRequest): Consult | undefined {
    const { handler } = this;
    return handler && (async (signal) => decisionOf(await handler(copyOf(request), { signal })));
  }

  aboutPlan(request: PlanReviewRequest): Consult | undefined {
    const handler = this.planHandler;
    return handler && (async (signal) => decisionOnPlan(await handler(copyOf(request), { signal })));
  }

  /** Whether a handler has a question of this run in hand. */
  isConsulting({ sessionId, requestId }: { sessionId: string; requestId: string }): boolean {
    return this.#queues.has(JSON.stringify([sessionId, requestId]));
  }

  /** Whether a handler here has this question in hand or in line, or will have once its run comes to it. */
  isForHandler(id: string, about: 'call' | 'plan'): boolean {
    return (
      this.#waiting.get(id)?.isConsulted ?? (about === 'call' ? this.handler : this.planHandler) !== undefined
    );
  }

  /** @returns false if nothing waits under this id. */
  answer(id: string, decision: Decision): boolean {
    const resolve = this.#waiting.get(id)?.resolve;
    this.#waiting.delete(id);
    resolve?.(decision);
    return resolve !== undefined;
  }

  /** Shows a question with `announce`, and gives this process's answer, or nothing if `ended` comes first. */
  async ask(
    { id, sessionId, requestId }: Pick<ApprovalRequest, 'id' | 'sessionId' | 'requestId'>,
    {
      announce,
      consult,
      ended,
    }: { announce(): void; consult: Consult | undefined; ended: Promise<undefined> },
  ): Promise<Decision | undefined> {
    const { promise, resolve } = deferred<Decision>();
    const unneeded = new AbortController();
    const closed = deferred<void>();
    this.#waiting.set(id, { resolve, isConsulted: consult !== undefined });
    try {
      if (consult) {
        void this.#turn(JSON.stringify([sessionId, requestId]), closed.promise)
          .then(async () => {
            if (this.#waiting.has(id)) resolve(through('handler', await consult(unneeded.signal)));
          })
          .catch((error: unknown) =>
            resolve({ approved: false, reason: `${HANDLER_FAILED}: ${messageOf(error)}` }),
          );
      }
      announce();
      return await Promise.race([promise, ended]);
    } finally {
      this.#waiting.delete(id);
      unneeded.abort();
      closed.resolve();
    }
  }

  /**
   * Resolves when the run's earlier questions are closed. A handler may be prompting at a terminal, so a run
   * asks it one thing at a time, however many agents and steps it has. Other runs do not wait.
   */
  async #turn(run: string, closed: Promise<void>): Promise<void> {
    const earlier = this.#queues.get(run);
    const all: Promise<unknown> = Promise.all([earlier, closed]).then(() => {
      if (this.#queues.get(run) === all) this.#queues.delete(run);
    });
    this.#queues.set(run, all);
    await earlier;
  }
}

/** A decision with the way that it came, unless it says so already. */
export function through(way: 'handler' | 'code', decision: Decision): Decision {
  return { ...decision, by: { through: way, ...decision.by } };
}

export function decisionOnCall(answer: ApprovalAnswer): Decision {
  if (typeof answer === 'boolean' || typeof answer?.approved === 'boolean') return decisionOf(answer);
  throw new GanglionError(
    'INVALID_INPUT',
    'An approval is answered with true, false or { approved, reason }.',
  );
}

export function decisionOnPlan(given: PlanReview): Decision {
  const review = parseOrThrow(planReviewSchema, given, 'INVALID_INPUT', 'plan review');
  const { by } = review;
  if (review.action === 'revise') return { approved: false, revise: true, reason: review.feedback, by };
  return review.action === 'approve'
    ? { approved: true, by }
    : { approved: false, reason: review.reason, by };
}

/** Only a plain yes approves. */
function decisionOf(answer: unknown): Decision {
  if (!isRecord(answer)) return { approved: answer === true };
  return {
    approved: answer.approved === true,
    reason: typeof answer.reason === 'string' ? answer.reason : undefined,
    by: decisionSchema.shape.by.safeParse(answer.by).data,
  };
}
