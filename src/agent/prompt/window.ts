import { isBrief, shortened } from '../../context/briefs.js';
import { cut, MIN_SUMMARY_TOKENS } from '../../context/compression.js';
import { withNotes, withoutRepeats } from '../../context/notes.js';
import { exchangesOf, paired } from '../../context/pairing.js';
import { repairMessages } from '../../context/repairs.js';
import { keys, NOTE } from '../../context/run-steps.js';
import { loadTokenizer, type Tokenizer, upperBound } from '../../context/tokens.js';
import { GanglionError } from '../../protocol/errors.js';
import type { Message, UserMessage } from '../../protocol/messages.js';
import type { Prompt } from '../../protocol/model.js';
import type { Route } from '../../providers/router.js';
import { withPauses } from '../../util/pause.js';
import type { Experience, Fitted } from '../model/resend.js';
import type { Run } from '../run/run.js';
import { emitIn, type Scope } from '../run/scope.js';
import { quotaShareOf, windowFor } from './limits.js';
import { noteMemories } from './memories.js';
import { asLastCompressed, compress } from './summaries.js';

/** Compression goes down to this share of what is allowed, so that many turns pass before the next. */
const TARGET_SHARE = 0.6;
/** However long a tool loop grows, the history may keep this share of the room. */
const HISTORY_SHARE = 1 / 3;
/** The history may cost a third of a run's token budget, within these bounds, or a tenth of it if that is more. */
const MIN_AFFORDABLE_TOKENS = 16_000;
const MAX_AFFORDABLE_TOKENS = 200_000;
/** A prompt is compressed once it would take this much of a whole quota, and cut to the second share. It could else outgrow the quota for good. */
const SOFT_QUOTA_SHARE = 0.5;
const MOST_QUOTA_SHARE = 0.8;
/** The answer always has a tenth of the window, up to this. */
const MAX_OUTPUT_RESERVE = 4_096;

/** The conversation as a prompt carries it, ending in this run's request. The caller may append to the list. */
export function conversationFor(scope: Scope): Promise<Message[]> {
  return RunWindow.of(scope.run).conversation(scope);
}

/** Does something now, or once a trial has succeeded. */
type Keep = (change: () => void) => void;

/**
 * Makes a prompt fit a route's window, just before it is sent. `key` names the call that it is for.
 * @throws `CONTEXT_TOO_LARGE` if what cannot be compressed is too much.
 */
export async function fitToWindow(
  scope: Scope,
  key: string,
  route: Route,
  given: Prompt,
  { ratio, learned = Number.POSITIVE_INFINITY, isTrial, isFallback }: Experience,
): Promise<Fitted> {
  const { compressionThreshold } = scope.run.services.config.memory;
  const window = RunWindow.of(scope.run);
  let parts: Parts = window.split(scope, given.messages);
  const whole = () => ({ ...given, messages: paired([...parts.history, ...parts.task, ...parts.work]) });
  const bytes = upperBound.prompt(whole());
  const cap = given.maxOutputTokens;
  const stated = await windowFor(scope.run, route, bytes + (cap ?? 0));
  const limit = Math.floor(Math.min(stated / ratio, learned));
  const reserveIn = (size: number) => Math.min(Math.ceil(size / 10), MAX_OUTPUT_RESERVE, cap ?? size);
  const soft = Math.min(limit - reserveIn(limit), limit * compressionThreshold);
  const changes: (() => void)[] = [];
  const done = (maxOutputTokens: number | undefined, tokenizer?: Tokenizer): Fitted => {
    parts = {
      ...parts,
      task: parts.task.map((it) => (it.role === 'user' ? withoutRepeats(it, parts.history) : it)),
    };
    const prompt = { ...whole(), maxOutputTokens, contextTokens: stated };
    return {
      prompt,
      own: window.own(scope, parts),
      tokens: tokenizer?.prompt(prompt),
      keep() {
        for (const change of changes) change();
      },
    };
  };
  const quotaShare = await quotaShareOf(scope.run, route, bytes);
  if (bytes <= Math.min(soft, limit - (cap ?? 0)) && quotaShare <= SOFT_QUOTA_SHARE) return done(cap);

  const tokenizer = await loadTokenizer();
  await withPauses(tokenizer.preparing(whole().messages, given));
  const { system, schemas } = tokenizer.fixed(given);
  const usable = stated - reserveIn(stated);
  const check = (request: number) => {
    if (system + schemas + request > usable)
      throw tooLarge(key, stated, usable, { system, schemas, request });
  };
  window.restore(scope, tokenizer, given.messages);
  parts = window.split(scope, given.messages);
  const tokens = tokenizer.prompt(whole());
  const payable = quotaShare > 0 ? tokens / quotaShare : Number.POSITIVE_INFINITY;
  const wanted = Math.min(soft, payable * SOFT_QUOTA_SHARE);
  if (tokens > wanted) {
    const most = Math.min(limit - reserveIn(limit), payable * MOST_QUOTA_SHARE) - system - schemas;
    const task = await taskWithin(scope, tokenizer, parts.task, most);
    check(tokenizer.messages(task));
    // Instructions that nearly fill the window must not set off compression at every call.
    const room = Math.max(wanted - system - schemas, (most * compressionThreshold) / 2);
    const keep: Keep = (change) => (isTrial ? changes.push(change) : change());
    parts = await window.shrink(scope, tokenizer, given.messages, {
      task,
      room,
      most,
      keep,
      keepHistory: isFallback ? () => {} : keep,
    });
  }
  const size = tokenizer.prompt(whole());
  check(size - system - schemas);
  return done(cap && Math.min(cap, Math.max(limit - size, reserveIn(limit))), tokenizer);
}

/** A list of messages as it now stands: the session's history, the messages that set the task, and the work on it. */
interface Parts {
  history: readonly Message[];
  task: Message[];
  work: Message[];
}

/** The messages that set a task, with their briefs cut if they could not be sent otherwise. */
async function taskWithin(
  scope: Scope,
  tokenizer: Tokenizer,
  task: Message[],
  most: number,
): Promise<Message[]> {
  const briefs = task.filter(isBrief);
  const excess = tokenizer.messages(task) - most;
  const each = ((tokenizer.messages(briefs) - excess) * TARGET_SHARE) / briefs.length;
  if (excess <= 0 || briefs.length === 0 || each < MIN_SUMMARY_TOKENS) return task;
  emitIn(scope, 'warning', { message: "A prompt was cut to fit the model's window." });
  const shorter: Message[] = [];
  for (const message of task) shorter.push(await withPauses(shortened(message, tokenizer, each)));
  await withPauses(tokenizer.preparing(shorter));
  return shorter;
}

/** What one run's prompts share. Callers keep their whole lists of messages, and this knows what stands in for parts of them. */
class RunWindow {
  static readonly #all = new WeakMap<Run, RunWindow>();
  /** Whatever comes before the request in a list is the session's history. */
  #request: UserMessage | undefined;
  #recalling: Promise<void> | undefined;
  /** For each thread, what stands in for its work up to and including `last`. */
  readonly #loops = new Map<string, { last: Message; messages: Message[] }>();
  /** Parallel steps share one history, so they take turns to compress it. */
  #turn: Promise<unknown> = Promise.resolve();

  static of(run: Run): RunWindow {
    let window = RunWindow.#all.get(run);
    if (!window) {
      window = new RunWindow();
      RunWindow.#all.set(run, window);
    }
    return window;
  }

  async conversation(scope: Scope): Promise<Message[]> {
    const { intent, conversation } = scope.run;
    this.#recalling ??= noteMemories(scope);
    this.#request ??= scope.run.request.message;
    await this.#recalling;
    await this.#keepAffordable(scope);
    return [...(intent?.contextRelevance === 'unrelated' ? [] : conversation.history), this.#request];
  }

  split({ run, thread }: Scope, messages: readonly Message[]): Parts & { workLength: number } {
    const start = this.#request ? Math.max(0, messages.indexOf(this.#request)) : 0;
    let end = start;
    while (messages[end]?.role === 'user') end++;
    const loop = this.#loops.get(thread.text);
    const covered = loop ? messages.lastIndexOf(loop.last) : -1;
    const work =
      loop && covered >= end ? [...loop.messages, ...messages.slice(covered + 1)] : messages.slice(end);
    const task = messages
      .slice(start, end)
      .map((it) => (it === this.#request ? (run.recorded?.withNotes(it) ?? it) : it));
    const repairs = run.recorded?.repairs ?? [];
    return {
      history: start > 0 ? run.conversation.history : [],
      task: repairMessages(task, repairs),
      work: repairMessages(work, repairs),
      workLength: messages.length - end,
    };
  }

  /** What no repair may touch: the request, the rules for it, and the engine's own briefs. */
  own({ run }: Scope, { task, work }: Parts): Message[] {
    const request = withNotes(run.request.message, run.steps.log.value(NOTE, keys.guidance) ?? []);
    return [request, ...[...task, ...work].filter(isBrief)];
  }

  /** Replay builds no prompts, so a resumed loop takes up its last summary here. */
  restore(scope: Scope, tokenizer: Tokenizer, messages: readonly Message[]): void {
    const last = messages.at(-1);
    if (!last || !scope.run.isResumed || this.#loops.has(scope.thread.text)) return;
    const work = asLastCompressed(scope, tokenizer, this.split(scope, messages).work);
    if (work) this.#loops.set(scope.thread.text, { last, messages: work });
  }

  /** Compresses the history and then the work, each at most once, to be within `room` tokens if it can and `most` if it must. */
  async shrink(
    scope: Scope,
    tokenizer: Tokenizer,
    messages: readonly Message[],
    {
      task,
      room,
      most,
      keep,
      keepHistory,
    }: { task: Message[]; room: number; most: number; keep: Keep; keepHistory: Keep },
  ): Promise<Parts> {
    const { tailKeep } = scope.run.services.config.memory;
    let { history, work, workLength } = this.split(scope, messages);
    const size = (...lists: (readonly Message[])[]) => tokenizer.messages(lists.flat());
    const exchanges = exchangesOf(work);
    const latest = size(task, exchanges.at(-1) ?? []) + (exchanges.length > 1 ? MIN_SUMMARY_TOKENS : 0);
    const keepsLast = latest <= most;

    if (history.length > 0 && size(history, task, work) > room) {
      const spare = most - (keepsLast ? latest : size(task) + MIN_SUMMARY_TOKENS);
      const allowed = Math.min(spare, Math.max(room - size(task, work), room * HISTORY_SHARE));
      // A request that leaves no room goes alone, and the history is kept for the next.
      history =
        allowed < 2 * MIN_SUMMARY_TOKENS
          ? []
          : await this.#shrinkHistory(scope, tokenizer, allowed, keepHistory);
    }

    const last = messages.at(-1);
    if (last && size(history, task, work) > room) {
      const target = (room - size(history, task)) * TARGET_SHARE;
      const parts = cut(work, tokenizer, { target, headKeep: 0, tailKeep, keepsLast });
      if (parts) {
        const { messages: compressed, announce } = await compress(
          scope,
          tokenizer,
          parts,
          workLength - parts.tail.length,
        );
        work = compressed;
        keep(() => {
          this.#loops.set(scope.thread.text, { last, messages: compressed });
          announce();
        });
      }
    }
    return { history: size(history, task, work) > most ? [] : history, task, work };
  }

  /** Each call pays for the whole history, so one that fits the window could still leave no budget for a tool loop. */
  async #keepAffordable(scope: Scope): Promise<void> {
    const { conversation, services } = scope.run;
    const { maxTokens } = services.config.budget;
    const allowed = Math.max(
      MIN_AFFORDABLE_TOKENS,
      Math.min(maxTokens / 3, MAX_AFFORDABLE_TOKENS),
      maxTokens / 10,
    );
    if (upperBound.messages(conversation.history) > allowed)
      await this.#shrinkHistory(scope, await loadTokenizer(), allowed, (change) => change());
  }

  #shrinkHistory(
    scope: Scope,
    tokenizer: Tokenizer,
    allowed: number,
    keep: Keep,
  ): Promise<readonly Message[]> {
    const { run } = scope;
    const { conversation } = run;
    const { headKeep, tailKeep } = run.services.config.memory;
    const shrunk = this.#turn.then(async () => {
      await withPauses(tokenizer.preparing(conversation.history));
      const { history } = conversation;
      if (tokenizer.messages(history) <= allowed) return history;
      const parts = cut(history, tokenizer, { target: allowed * TARGET_SHARE, headKeep, tailKeep });
      if (!parts) return history;
      const { messages, announce } = await compress(scope, tokenizer, parts);
      keep(() => {
        // A parallel step may have had a part of it repaired meanwhile.
        if (!run.ended) conversation.checkpoint(repairMessages(messages, run.recorded?.repairs ?? []));
        announce();
      });
      return messages;
    });
    this.#turn = shrunk.catch(() => {});
    return shrunk;
  }
}

const REMEDIES = {
  system: 'Shorten the instructions, rules and skills',
  schemas: 'Offer fewer tools or smaller schemas',
  request: 'Shorten the request',
};

function tooLarge(
  key: string,
  limit: number,
  usable: number,
  { system, schemas, request }: Record<keyof typeof REMEDIES, number>,
): GanglionError {
  const largest = request >= Math.max(system, schemas) ? 'request' : schemas > system ? 'schemas' : 'system';
  return new GanglionError(
    'CONTEXT_TOO_LARGE',
    `The prompt of the call "${key}" cannot be compressed to the ${usable} tokens that a window of ${limit} leaves for it: ` +
      `the system prompt takes ${system}, tool schemas ${schemas} and the request ${request}. ` +
      `${REMEDIES[largest]}, or raise the route's contextTokens or memory.contextTokenLimit.`,
    { details: largest === 'request' ? { refusal: 'too-long' } : undefined },
  );
}
