import { z } from 'zod';
import type { Config } from '../config/config.js';
import { type ErrorInfo, errorInfo } from '../protocol/errors.js';
import type { Logger } from '../protocol/logger.js';
import type { ProposedCall, ToolPolicy } from '../protocol/tool.js';
import { callback, parseOrThrow } from '../protocol/validation.js';
import type { Clock } from '../util/clock.js';
import { copyOf } from '../util/plain-data.js';
import { withTimeout } from '../util/waiting.js';

const answerSchema = z.union(
  [z.enum(['allow', 'ask']), z.object({ deny: z.string() })],
  "expected 'allow', 'ask' or { deny: 'why' }",
);

const NOT_ALLOWED =
  'A rule of this service does not allow one of the actions. Try asking for something else.';

/** What the policies together make of a call. */
export type Ruling = 'allow' | 'ask' | { refusal: ErrorInfo };

/** The host's rules about tool calls. The strictest answer counts, and they fail closed. */
export class ToolPolicies {
  readonly #entries = new Set<{ policy: ToolPolicy }>();

  constructor(
    private readonly config: Config,
    private readonly clock: Clock,
    private readonly log: Logger,
  ) {}

  get isEmpty(): boolean {
    return this.#entries.size === 0;
  }

  /** @returns a function that removes it. */
  add(policy: ToolPolicy): () => void {
    const entry = { policy: parseOrThrow(callback<ToolPolicy>(), policy, 'INVALID_CONFIG', 'tool policy') };
    this.#entries.add(entry);
    return () => void this.#entries.delete(entry);
  }

  /** Asks each policy in the order of registration, until one denies. It rejects only if `signal` aborts. */
  async judge(call: ProposedCall, signal?: AbortSignal): Promise<Ruling> {
    let ruling: Ruling = 'allow';
    for (const { policy } of [...this.#entries]) {
      const answer = await this.#ask(policy, call, signal);
      if (answer === 'ask') ruling = answer;
      if (typeof answer === 'string') continue;
      const reason = answer.deny && `: ${answer.deny.replace(/\.$/, '')}`;
      const message = `${call.tool} was not run, because a policy denies it${reason}.`;
      return { refusal: { ...errorInfo('TOOL_DENIED', message), userMessage: NOT_ALLOWED } };
    }
    return ruling;
  }

  async #ask(policy: ToolPolicy, call: ProposedCall, signal?: AbortSignal) {
    const { safety, hooks } = this.config;
    const ms = safety.policyTimeoutMs ?? hooks.writeHookTimeout;
    try {
      const answer = await withTimeout((own) => policy(copyOf(call), { signal: own }), {
        ms,
        parent: signal,
        clock: this.clock,
        onTimeout: () => new Error(`It did not answer within ${ms} ms. Raise safety.policyTimeoutMs.`),
      });
      return parseOrThrow(answerSchema, answer, 'HOOK_FAILED', 'answer of a tool policy');
    } catch (err) {
      signal?.throwIfAborted();
      const { tool, sessionId, requestId } = call;
      // What it threw may hold the host's secrets, and the reason for a denial is shown to the model and the user.
      this.log.error({ err, policy: policy.name, tool, sessionId, requestId }, 'a tool policy failed');
      return { deny: "the policy failed, and the engine's log says why" };
    }
  }
}
