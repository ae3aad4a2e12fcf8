import { GanglionError, messageOf } from '../protocol/errors.js';
import {
  type PlanReview,
  type PlanReviewHandler,
  type PlanReviewRequest,
  planReviewSchema,
} from '../protocol/plan.js';
import type { Decision } from '../protocol/session-wire.js';
import type { ApprovalAnswer, ApprovalHandler, ApprovalRequest } from '../protocol/tool.js';
import { isRecord, parseOrThrow } from '../protocol/validation.js';
import { deferred, untilAborted } from '../protocol/waiting.js';

/** Shows a question to the run's readers, and says whether there are any. */
type Announce = () => boolean;

/** Puts tool calls and plans before a person, through a handler or through a stream's reader. */
export class Approvals {
  handler: ApprovalHandler | undefined;
  planHandler: PlanReviewHandler | undefined;
  readonly #waiting = new Map<string, (decision: Decision) => void>();
  /** For each run with open questions, what resolves once all of them are closed. */
  readonly #queues = new Map<string, Promise<unknown>>();

  /** With nobody to ask, the call is denied. */
  async askAboutCall(request: ApprovalRequest, signal: AbortSignal, announce: Announce): Promise<Decision> {
    const { handler } = this;
    const consult =
      handler && (async (unneeded: AbortSignal) => decisionOf(await handler(request, { signal: unneeded })));
    const decision = await this.#ask(request, signal, announce, consult);
    return (
      decision ?? {
        approved: false,
        reason: 'nothing can answer the request; set engine.onApproval() or read runStream()',
      }
    );
  }

  /** @returns nothing if there is nobody to ask. */
  askAboutPlan(
    request: PlanReviewRequest,
    signal: AbortSignal,
    announce: Announce,
  ): Promise<Decision | undefined> {
    const handler = this.planHandler;
    const consult =
      handler &&
      (async (unneeded: AbortSignal) => decisionOnPlan(await handler(request, { signal: unneeded })));
    return this.#ask(request, signal, announce, consult);
  }

  /** Whether a handler has a question of this run in hand. */
  isConsulting({ sessionId, requestId }: { sessionId: string; requestId: string }): boolean {
    return this.#queues.has(JSON.stringify([sessionId, requestId]));
  }

  /** @returns false if nothing waits under this id. */
  answer(id: string, decision: Decision): boolean {
    const resolve = this.#waiting.get(id);
    this.#waiting.delete(id);
    resolve?.(decision);
    return resolve !== undefined;
  }

  async #ask(
    { id, sessionId, requestId }: Pick<ApprovalRequest, 'id' | 'sessionId' | 'requestId'>,
    signal: AbortSignal,
    announce: Announce,
    consult?: (unneeded: AbortSignal) => Promise<Decision>,
  ) {
    const { promise, resolve } = deferred<Decision>();
    const unneeded = new AbortController();
    const closed = deferred<void>();
    this.#waiting.set(id, resolve);
    try {
      if (!announce() && !consult) return undefined;
      if (consult) {
        void this.#turn(JSON.stringify([sessionId, requestId]), closed.promise)
          .then(async () => {
            if (!unneeded.signal.aborted && !signal.aborted) resolve(await consult(unneeded.signal));
          })
          .catch((error: unknown) =>
            resolve({ approved: false, reason: `the approval handler failed: ${messageOf(error)}` }),
          );
      }
      return await untilAborted(promise, signal);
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

export function decisionOnCall(answer: ApprovalAnswer): Decision {
  if (typeof answer === 'boolean' || typeof answer?.approved === 'boolean') return decisionOf(answer);
  throw new GanglionError(
    'INVALID_INPUT',
    'An approval is answered with true, false or { approved, reason }.',
  );
}

export function decisionOnPlan(given: PlanReview): Decision {
  const review = parseOrThrow(planReviewSchema, given, 'INVALID_INPUT', 'plan review');
  if (review.action === 'revise') return { approved: false, revise: true, reason: review.feedback };
  return review.action === 'approve' ? { approved: true } : { approved: false, reason: review.reason };
}

/** Only a plain yes approves. */
function decisionOf(answer: unknown): Decision {
  if (!isRecord(answer)) return { approved: answer === true };
  return {
    approved: answer.approved === true,
    reason: typeof answer.reason === 'string' ? answer.reason : undefined,
  };
}
