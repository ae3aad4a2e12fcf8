/** Sends a prompt to one model, and repairs it for as long as it is refused. Only a repair that worked is kept. */

import { isDeepStrictEqual } from 'node:util';
import { partDigest, repairMessages, repairSettings, withLessons } from '../../context/repairs.js';
import { keys, MODEL, REPAIR } from '../../context/run-steps.js';
import { loadTokenizer, upperBound } from '../../context/tokens.js';
import type { Key } from '../../durable/keys.js';
import { type ErrorInfo, GanglionError, hasCode } from '../../protocol/errors.js';
import type { Message } from '../../protocol/messages.js';
import type { ModelCall, ModelReply, Prompt } from '../../protocol/model.js';
import type { Repair } from '../../protocol/repairs.js';
import { type Cause, explained, type Refusal, refusalOf } from '../../providers/refusals.js';
import type { Route } from '../../providers/router.js';
import { withPauses } from '../../util/pause.js';
import type { Run } from '../run/run.js';
import { emitIn, type Scope } from '../run/scope.js';
import { combined, guesses, namedRemedy, type Refused, type Remedy } from './remedies.js';

/** Messages of fewer bytes are not compressed on a guess. */
const MIN_COMPRESSED_BYTES = 4_000;
/** In a smaller prompt, what a provider adds of its own would distort the ratio of its count to ours. */
const MIN_COMPARED_TOKENS = 1_000;
const MAX_RATIO = 4;
/** A ratio is journalled again once it has moved by this share. */
const RATIO_TOLERANCE = 0.05;
/** The causes for which a request's own input may be at fault. */
const OF_INPUT: unknown[] = ['media', 'filtered', 'too-long', 'unknown'] satisfies Cause[];

/** What a session has found out about a model. It makes prompts smaller, but only the model's stated window refuses one. */
export interface Experience {
  /** The provider's tokens for each of ours. */
  ratio: number;
  /** The window that a refusal showed, in our tokens. */
  learned: number | undefined;
  /** The prompt tries out a remedy, so what is compressed for it stands only if it is taken. */
  isTrial: boolean;
  /** The model is a fallback, whose window must not cost the session its history. */
  isFallback: boolean;
}

export interface Fitted {
  prompt: Prompt;
  /** The messages that set the task, with the rules for it. */
  own: Message[];
  /** Its size, if that had to be counted. */
  tokens?: number;
  /** Makes a trial's compression stand. */
  keep(): void;
}

/** Makes a prompt fit a route's window. `key` names the call that it is for. */
export type Fit = (
  scope: Scope,
  key: string,
  route: Route,
  prompt: Prompt,
  experience: Experience,
) => Promise<Fitted>;

type Send = (prompt: Prompt, onRequest: ModelCall['onRequest']) => Promise<ModelReply>;

/** The remedies that are left for one call. */
class Ladder {
  /** The refusal to report if nothing helps. */
  blamed: { error: GanglionError; refusal: Refusal } | undefined;
  /** Remedies that cured one fault, though another remains. */
  readonly #settled: Remedy[] = [];
  #tried: Remedy[] = [];
  #left: Remedy[] = [];
  #cause: Cause | undefined;
  #hasRepeated = false;
  /** The prompt goes again as it was. */
  isRepeating = false;

  get remedy(): Remedy {
    return combined([...this.#settled, ...this.#tried]);
  }

  /** A refusal of another kind, or of another thing by name, shows that the last remedy did some good. */
  hear(error: GanglionError, refusal: Refusal, refused: Refused): void {
    const named = namedRemedy(refusal, refused);
    if (refusal.cause === this.#cause && (!named || isDeepStrictEqual([named], this.#tried))) return;
    if (!this.blamed || refusal.cause !== 'unknown') this.blamed = { error, refusal };
    this.#cause = refusal.cause;
    this.#settled.push(...this.#tried);
    this.#left = [...(named ? [named] : []), ...guesses(refusal, refused)];
  }

  /** @returns whether there was another remedy. */
  climb(): boolean {
    // A refusal that gives no cause may be a passing fault, and a guess that came after it would take the credit.
    this.isRepeating =
      this.#cause === 'unknown' && !this.#hasRepeated && this.#left.some(({ changes }) => changes.length > 0);
    this.#hasRepeated ||= this.isRepeating;
    this.#tried = this.isRepeating ? [] : this.#left.splice(0, 1);
    return this.isRepeating || this.#tried.length > 0;
  }
}

/** @throws the refusal, with its cause explained, if no remedy helps. */
export async function sendWithRepairs(
  scope: Scope,
  { key, fit, isFallback }: { key: Key; fit: Fit; isFallback: boolean },
  route: Route,
  given: Prompt,
  send: Send,
): Promise<ModelReply> {
  const name = `${route.provider}/${route.model}`;
  const { maxResends } = scope.run.services.config.models;
  const ladder = new Ladder();
  const refused: Prompt[] = [];
  do {
    const { remedy, blamed } = ladder;
    const lessons = withLessons(scope.run.conversation.lessons, remedy.repairs).filter(
      (it) => it.route === name,
    );
    const ratio = lessons.find((lesson) => lesson.kind === 'count')?.ratio ?? 1;
    const learned = remedy.window ?? lessons.find((lesson) => lesson.kind === 'window')?.tokens;
    const fitted = await fit(scope, key.text, route, repairSettings(given, lessons), {
      ratio,
      learned,
      isTrial: blamed !== undefined,
      isFallback,
    }).catch((error: unknown) => {
      // A remedy may itself make the prompt too large.
      if (!blamed || !hasCode(error, 'CONTEXT_TOO_LARGE')) throw error;
    });
    if (!fitted) continue;
    const prompt = { ...fitted.prompt, messages: repairMessages(fitted.prompt.messages, remedy.repairs) };
    if (!ladder.isRepeating && refused.some((earlier) => isDeepStrictEqual(earlier, prompt))) continue;

    let body: object | undefined;
    try {
      const reply = await send(prompt, (request) => {
        body = request.body;
      });
      fitted.keep();
      const repairs = [...remedy.repairs, ...recount(name, ratio, fitted, reply)];
      if (repairs.length > 0) scope.run.steps.set(REPAIR, key, repairs);
      if (blamed && remedy.changes.length > 0) warnOfRepair(scope, name, blamed, remedy);
      return reply;
    } catch (thrown) {
      const error = GanglionError.from(thrown);
      const refusal = scope.signal.aborted || maxResends === 0 ? undefined : refusalOf(error);
      if (!refusal) throw thrown;
      refused.push(prompt);
      const isLarge =
        refusal.cause === 'too-long' || upperBound.messages(prompt.messages) >= MIN_COMPRESSED_BYTES;
      const tokenizer = isLarge ? await loadTokenizer() : undefined;
      if (tokenizer) await withPauses(tokenizer.preparing(prompt.messages, prompt));
      const tokens = tokenizer?.prompt(prompt);
      const own = new Set(
        fitted.own.flatMap((message) => message.content.map((part) => partDigest(part, message))),
      );
      ladder.hear(error, refusal, { route: name, prompt, body, own, tokens });
    }
  } while (refused.length <= maxResends && ladder.climb());
  throw ladder.blamed && explained(ladder.blamed.error, ladder.blamed.refusal.cause);
}

/** Reported usage corrects our count of later prompts, though never downward: a server may have cut what it counted. */
function recount(
  route: string,
  known: number,
  { tokens = 0 }: Fitted,
  { usage, usageIsEstimate }: ModelReply,
): Repair[] {
  if (tokens < MIN_COMPARED_TOKENS || usage.input === 0 || usageIsEstimate) return [];
  const ratio = Math.min(MAX_RATIO, Math.max(1, Math.ceil((100 * usage.input) / tokens) / 100));
  return Math.abs(ratio - known) > known * RATIO_TOLERANCE ? [{ kind: 'count', route, ratio }] : [];
}

function warnOfRepair(
  scope: Scope,
  route: string,
  { error, refusal }: NonNullable<Ladder['blamed']>,
  { changes }: Remedy,
): void {
  const message = `${route} refused a prompt, which was sent again ${changes.join(', and ')}. ${error.message}`;
  scope.run.log.warn({ refusal: refusal.cause }, message);
  emitIn(scope, 'warning', { message, refusal: refusal.cause });
}

/** Leaves a request out of later prompts if a model refused it outright, since it would fail every later turn too. */
export function omitIfRefused(run: Run, error: ErrorInfo | undefined): void {
  const refusal = error?.details?.refusal;
  if (
    !OF_INPUT.includes(refusal) ||
    run.toolCalls.length > 0 ||
    run.steps.log.value(MODEL, keys.reply(keys.main, 1))
  )
    return;
  run.steps.set(REPAIR, keys.input, [{ kind: 'input' }]);
  if (!run.request.anonymous)
    run.emit('warning', { message: 'The refused request is left out of later prompts.', refusal });
}
