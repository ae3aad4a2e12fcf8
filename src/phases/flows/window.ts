import { isBrief, shortened } from '../../context/briefs.js';
import { cut, MIN_SUMMARY_TOKENS } from '../../context/compression.js';
import { exchangesOf, paired } from '../../context/pairing.js';
import { loadTokenizer, type Tokenizer, upperBound } from '../../context/tokens.js';
import { GanglionError } from '../../protocol/errors.js';
import type { Message } from '../../protocol/messages.js';
import type { Prompt } from '../../protocol/model.js';
import { DEFAULT_CAPABILITY } from '../../providers/router.js';
import type { Run } from '../run/run.js';
import { emitIn, type Scope } from '../run/scope.js';
import { withMemories } from './memories.js';
import { asLastCompressed, compress } from './summaries.js';

/** Compression goes down to this share of what is allowed, so that many turns pass before the next. */
const TARGET_SHARE = 0.6;
/** However long a tool loop grows, the history may keep this share of the room. */
const HISTORY_SHARE = 1 / 3;
/** The history may cost this share of a run's token budget, and always this many tokens. */
const BUDGET_SHARE = 1 / 3;
const MIN_AFFORDABLE_TOKENS = 16_000;
/** The answer always has a tenth of the window, up to this. */
const MAX_OUTPUT_RESERVE = 4_096;

/** The conversation as a prompt carries it, ending in this run's request. The caller may append to the list. */
export function conversationFor(scope: Scope): Promise<Message[]> {
  return RunWindow.of(scope.run).conversation(scope);
}

/**
 * Makes a prompt fit the model's window, just before it is sent. `key` names the call that it is for.
 * @throws `CONTEXT_TOO_LARGE` if what cannot be compressed is too much.
 */
export async function fitToWindow(
  scope: Scope,
  key: string,
  given: Prompt,
  capability = scope.agent?.model ?? DEFAULT_CAPABILITY,
): Promise<Prompt> {
  const { config } = scope.run.services;
  const { contextTokenLimit: limit, compressionThreshold } = config.memory;
  const cap = given.maxOutputTokens ?? scope.run.route(capability).maxOutputTokens;
  const hard = limit - Math.min(Math.ceil(limit / 10), MAX_OUTPUT_RESERVE, cap ?? limit);
  const soft = Math.min(hard, limit * compressionThreshold);
  const window = RunWindow.of(scope.run);
  let prompt = { ...given, messages: paired(window.view(scope, given.messages)) };

  if (upperBound.prompt(prompt) <= Math.min(soft, limit - (cap ?? 0))) return prompt;

  const tokenizer = await loadTokenizer();
  const { system, schemas } = tokenizer.fixed(prompt);
  const refuse = (request: number) => tooLarge(key, limit, hard, { system, schemas, request });
  if (window.restore(scope, tokenizer, given.messages))
    prompt = { ...given, messages: paired(window.view(scope, given.messages)) };
  if (tokenizer.prompt(prompt) > soft) {
    const most = hard - system - schemas;
    const task = taskWithin(scope, tokenizer, window.split(scope, given.messages).task, most);
    if (tokenizer.messages(task) > most) throw refuse(tokenizer.messages(task));
    // Instructions that nearly fill the window must not set off compression at every call.
    const room = Math.max(soft - system - schemas, (most * compressionThreshold) / 2);
    prompt = {
      ...given,
      messages: paired(await window.shrink(scope, tokenizer, given.messages, { task, room, most })),
    };
  }
  const size = tokenizer.prompt(prompt);
  if (size > hard) throw refuse(size - system - schemas);
  return cap !== undefined && size + cap > limit ? { ...prompt, maxOutputTokens: limit - size } : prompt;
}

/** The messages that set a task, with their briefs cut if they could not be sent otherwise. */
function taskWithin(scope: Scope, tokenizer: Tokenizer, task: Message[], most: number): Message[] {
  const briefs = task.filter(isBrief);
  const excess = tokenizer.messages(task) - most;
  const each = ((tokenizer.messages(briefs) - excess) * TARGET_SHARE) / briefs.length;
  if (excess <= 0 || briefs.length === 0 || each < MIN_SUMMARY_TOKENS) return task;
  emitIn(scope, 'warning', { message: 'A prompt was cut to fit memory.contextTokenLimit.' });
  return task.map((message) => shortened(message, tokenizer, each));
}

/** What one run's prompts share. Callers keep their whole lists of messages, and this knows what stands in for parts of them. */
class RunWindow {
  static readonly #all = new WeakMap<Run, RunWindow>();
  /** The request as prompts carry it. Whatever comes before it in a list is the session's history. */
  #request: Message | undefined;
  #recalling: Promise<Message> | undefined;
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
    this.#recalling ??= withMemories(scope);
    this.#request = await this.#recalling;
    await this.#keepAffordable(scope);
    return [...(intent?.contextRelevance === 'unrelated' ? [] : conversation.history), this.#request];
  }

  /** A list as it now stands: the session's history, the messages that set the task, and the work on it. */
  split({ run, thread }: Scope, messages: readonly Message[]) {
    const start = this.#request ? Math.max(0, messages.indexOf(this.#request)) : 0;
    let end = start;
    while (messages[end]?.role === 'user') end++;
    const loop = this.#loops.get(thread);
    const covered = loop ? messages.lastIndexOf(loop.last) : -1;
    return {
      history: start > 0 ? run.conversation.history : [],
      task: messages.slice(start, end),
      workLength: messages.length - end,
      work: loop && covered >= end ? [...loop.messages, ...messages.slice(covered + 1)] : messages.slice(end),
    };
  }

  /** Replay builds no prompts, so a resumed loop takes up its last summary here. @returns whether it did. */
  restore(scope: Scope, tokenizer: Tokenizer, messages: readonly Message[]): boolean {
    const last = messages.at(-1);
    if (!last || !scope.run.isResumed || this.#loops.has(scope.thread)) return false;
    const work = asLastCompressed(scope, tokenizer, this.split(scope, messages).work);
    if (work) this.#loops.set(scope.thread, { last, messages: work });
    return work !== undefined;
  }

  view(scope: Scope, messages: readonly Message[]): Message[] {
    const { history, task, work } = this.split(scope, messages);
    return [...history, ...task, ...work];
  }

  /** Compresses the history and then the work, each at most once, to be within `room` tokens if it can and `most` if it must. */
  async shrink(
    scope: Scope,
    tokenizer: Tokenizer,
    messages: readonly Message[],
    { task, room, most }: { task: Message[]; room: number; most: number },
  ): Promise<Message[]> {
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
      history = allowed < 2 * MIN_SUMMARY_TOKENS ? [] : await this.#shrinkHistory(scope, tokenizer, allowed);
    }

    const last = messages.at(-1);
    if (last && size(history, task, work) > room) {
      const target = (room - size(history, task)) * TARGET_SHARE;
      const parts = cut(work, tokenizer, { target, headKeep: 0, tailKeep, keepsLast });
      if (parts) {
        work = await compress(scope, tokenizer, parts, workLength - parts.tail.length);
        this.#loops.set(scope.thread, { last, messages: work });
      }
    }
    return [...(size(history, task, work) > most ? [] : history), ...task, ...work];
  }

  /** Each call pays for the whole history, so one that fits the window could still leave no budget for a tool loop. */
  async #keepAffordable(scope: Scope): Promise<void> {
    const { conversation, services } = scope.run;
    const allowed = Math.max(services.config.budget.maxTokens * BUDGET_SHARE, MIN_AFFORDABLE_TOKENS);
    if (allowed >= services.config.memory.contextTokenLimit) return;
    if (upperBound.messages(conversation.history) > allowed)
      await this.#shrinkHistory(scope, await loadTokenizer(), allowed);
  }

  #shrinkHistory(scope: Scope, tokenizer: Tokenizer, allowed: number): Promise<readonly Message[]> {
    const { run } = scope;
    const { conversation } = run;
    const { headKeep, tailKeep } = run.services.config.memory;
    const shrunk = this.#turn.then(async () => {
      const { history } = conversation;
      if (tokenizer.messages(history) <= allowed) return history;
      const parts = cut(history, tokenizer, { target: allowed * TARGET_SHARE, headKeep, tailKeep });
      if (!parts) return history;
      const compressed = await compress(scope, tokenizer, parts);
      if (!run.ended) conversation.checkpoint(compressed);
      return compressed;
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
      `${REMEDIES[largest]}, or raise memory.contextTokenLimit.`,
  );
}
