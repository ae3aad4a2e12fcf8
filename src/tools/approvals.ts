import { GanglionError, messageOf } from '../protocol/errors.js';
import {
  type PlanReview,
  type PlanReviewHandler,
  type PlanReviewRequest,
  planReviewSchema,
} from '../protocol/plan.js';
import type { ApprovalAnswer, ApprovalHandler, ApprovalRequest } from '../protocol/tool.js';
import { isRecord, parseOrThrow } from '../protocol/validation.js';
import { deferred, untilAborted } from '../protocol/waiting.js';

export interface Decision {
  approved: boolean;
  reason?: string;
  /** The plan is not refused but sent back, and `reason` says what to change. */
  revise?: boolean;
}

/** Shows a question to the run's readers, and says whether there are any. */
type Announce = () => boolean;

/** Puts tool calls and plans before a person, through a handler or through a stream's reader. */
export class Approvals {
  handler: ApprovalHandler | undefined;
  planHandler: PlanReviewHandler | undefined;
  readonly #waiting = new Map<string, (decision: Decision) => void>();

  /** With nobody to ask, the call is denied. */
  async askAboutCall(request: ApprovalRequest, signal: AbortSignal, announce: Announce): Promise<Decision> {
    const { handler } = this;
    const consult =
      handler && (async (unneeded: AbortSignal) => decisionOf(await handler(request, { signal: unneeded })));
    const decision = await this.#ask(request.id, signal, announce, consult);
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
    return this.#ask(request.id, signal, announce, consult);
  }

  /** @returns false if nothing waits under this id. */
  answer(id: string, decision: Decision): boolean {
    const resolve = this.#waiting.get(id);
    this.#waiting.delete(id);
    resolve?.(decision);
    return resolve !== undefined;
  }

  async #ask(
    id: string,
    signal: AbortSignal,
    announce: Announce,
    consult?: (unneeded: AbortSignal) => Promise<Decision>,
  ) {
    const { promise, resolve } = deferred<Decision>();
    const unneeded = new AbortController();
    this.#waiting.set(id, resolve);
    try {
      if (!announce() && !consult) return undefined;
      void consult?.(unneeded.signal)
        .catch((error: unknown) => ({
          approved: false,
          reason: `the approval handler failed: ${messageOf(error)}`,
        }))
        .then(resolve);
      return await untilAborted(promise, signal);
    } finally {
      this.#waiting.delete(id);
      unneeded.abort();
    }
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
