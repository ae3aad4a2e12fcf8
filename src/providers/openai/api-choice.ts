import { GanglionError } from '../../protocol/errors.js';
import type { ModelReply } from '../../protocol/model.js';
import type { CallRules } from '../call-rules.js';
import type { Server } from './presets.js';

export type Api = NonNullable<Server['api']>;

/** Callers can name any model, so the list of those that were switched must end somewhere. */
const MAX_SWITCHED = 1_000;
const ASKS_FOR_RESPONSES = /\/responses\b|responses (api|endpoint)/i;
/** Fields that Responses refuses. Settings that hold one were written for chat completions. */
const CHAT_FIELDS =
  /^(reasoning_effort|verbosity|response_format|max_(completion_)?tokens|stop|seed|n|logit_bias|logprobs|\w+_penalty|prediction|web_search_options)$/;

/** Decides between chat completions and Responses, and learns from a server that asks for the latter. */
export class ApiChoice {
  readonly #switched = new Set<string>();

  constructor(private readonly server: Server) {}

  async ask(model: string, rules: CallRules, send: (api: Api) => Promise<ModelReply>): Promise<ModelReply> {
    const chosen = rules.api ?? this.server.api;
    if (chosen) return send(chosen);
    if (this.#switched.has(model) || this.#isKnownToNeedResponses(rules)) return send('responses');
    try {
      return await send('chat');
    } catch (refusal) {
      if (!isRejection(refusal) || !ASKS_FOR_RESPONSES.test(refusal.message)) throw refusal;
      const reply = await send('responses').catch((error: unknown) => {
        // A proxy may pass the advice on without having the route. The first refusal then says more.
        throw isRejection(error) && [404, 405].includes(Number(error.details?.status)) ? refusal : error;
      });
      if (this.#switched.size >= MAX_SWITCHED) this.#switched.clear();
      this.#switched.add(model);
      return reply;
    }
  }

  /** Another server may give any model any name, and may have no Responses at all. */
  #isKnownToNeedResponses({ facts, body, options }: CallRules): boolean {
    return (
      this.server.isOpenAI &&
      facts.needsResponses === true &&
      !Object.keys({ ...body, ...options }).some((field) => CHAT_FIELDS.test(field))
    );
  }
}

function isRejection(error: unknown): error is GanglionError {
  return error instanceof GanglionError && error.code === 'PROVIDER_REJECTED';
}
