import { GanglionError, messageOf } from '../protocol/errors.js';
import type { ApprovalAnswer, ApprovalHandler, ApprovalRequest } from '../protocol/tool.js';
import { isRecord } from '../protocol/validation.js';
import { deferred, untilAborted } from '../protocol/waiting.js';

export interface Decision {
  approved: boolean;
  reason?: string;
}

/** Puts calls before a person, through a handler or through a stream's reader. */
export class Approvals {
  handler: ApprovalHandler | undefined;
  readonly #waiting = new Map<string, (decision: Decision) => void>();

  /** `announce` shows the request to the run's readers, and says whether there are any. With nobody to ask, it is denied. */
  async ask(request: ApprovalRequest, signal: AbortSignal, announce: () => boolean): Promise<Decision> {
    const { promise, resolve } = deferred<Decision>();
    const unneeded = new AbortController();
    this.#waiting.set(request.id, resolve);
    try {
      const { handler } = this;
      if (!announce() && !handler) {
        return {
          approved: false,
          reason: 'nothing can answer the request; set engine.onApproval() or read runStream()',
        };
      }
      if (handler) {
        void (async () => decisionOf(await handler(request, { signal: unneeded.signal })))()
          .catch((error: unknown) => ({
            approved: false,
            reason: `the approval handler failed: ${messageOf(error)}`,
          }))
          .then(resolve);
      }
      return await untilAborted(promise, signal);
    } finally {
      this.#waiting.delete(request.id);
      unneeded.abort();
    }
  }

  /** @returns false if no call waits under this id. */
  answer(id: string, answer: ApprovalAnswer): boolean {
    if (typeof answer !== 'boolean' && typeof answer?.approved !== 'boolean') {
      throw new GanglionError(
        'INVALID_INPUT',
        'An approval is answered with true, false or { approved, reason }.',
      );
    }
    const resolve = this.#waiting.get(id);
    this.#waiting.delete(id);
    resolve?.(decisionOf(answer));
    return resolve !== undefined;
  }
}

/** Only a plain yes approves. */
function decisionOf(answer: unknown): Decision {
  if (!isRecord(answer)) return { approved: answer === true };
  return {
    approved: answer.approved === true,
    reason: typeof answer.reason === 'string' ? answer.reason : undefined,
  };
}
