import { backoffMs, withJitter } from '../protocol/backoff.js';
import { GanglionError } from '../protocol/errors.js';
import { textOf } from '../protocol/messages.js';
import type { ModelCall, ModelReply, ModelRequest, Prompt, Usage } from '../protocol/model.js';
import { type Clock, KEEP_ALIVE, systemClock } from '../util/clock.js';
import { delay, LinkedController, untilAborted } from '../util/waiting.js';
import { faultOf } from './refusals.js';
import { mergedOptions } from './request-body.js';
import type { Route } from './router.js';

/** The longest wait of our own choosing, and the longest that is worth it while another provider could answer. */
const MAX_WAIT_MS = 30_000;
/** Rate limits are by the minute. A provider that asks for a longer wait than this is given up on at once. */
const MAX_RETRY_AFTER_MS = 120_000;

export interface RetryPolicy {
  maxRetries: number;
  retryDelayMs: number;
  /** The longest silence from the provider. */
  idleMs: number;
  /** The longest that a reply may stream, from its first token. */
  streamingMs: number;
  /** Default: real time. */
  clock?: Clock;
}

/** Sees one attempt's traffic, and how it ended. */
export interface CallWatcher extends Required<Pick<ModelCall, 'onRequest' | 'onChunk'>> {
  /** Never rejects. */
  end(outcome: { usage?: Usage; error?: unknown }): Promise<void>;
}

/** One try at a call. */
export type Attempt = (request: ModelRequest, call: RetriedCall) => Promise<ModelReply>;

export interface RetriedCall extends Omit<ModelCall, 'onActivity'> {
  /** Another provider takes the call if this one is given up on. */
  hasFallback?: boolean;
  /** Wraps every attempt. */
  around?(attempt: Attempt): Attempt;
  /** Called before each attempt. */
  watch?(): CallWatcher | undefined;
  /** Text that the failed attempt streamed is void. */
  onRetry?(retry: { attempt: number; delayMs: number; error: GanglionError }): void;
}

export function chatWithRetries(
  route: Route,
  prompt: Prompt,
  call: RetriedCall,
  policy: RetryPolicy,
): Promise<ModelReply> {
  const attempt: Attempt = async (request, call) => {
    const watcher = call.watch?.();
    try {
      const reply = await chatOnce(route, request, call, policy, watcher);
      if (watcher) await watcher.end({ usage: reply.usage });
      return reply;
    } catch (error) {
      await watcher?.end({ error });
      throw error;
    }
  };
  const request = requestFor(route, prompt);
  const wrapped = call.around?.(attempt) ?? attempt;
  return withRetries(() => wrapped(request, call), call, policy);
}

/** A prompt with its route's settings. The prompt's own win. */
export function requestFor(route: Route, prompt: Prompt): ModelRequest {
  const { maxOutputTokens = route.maxOutputTokens, temperature = route.temperature } = prompt;
  const effort = prompt.effort ?? route.effort;
  const options = mergedOptions(route.providerOptions, prompt.providerOptions);
  // An adapter object looks under its own id, which need not be the name that it was configured by.
  const named = options?.[route.provider];
  const providerOptions = named ? { ...options, [route.adapter.id]: named } : options;
  return {
    ...prompt,
    model: route.model,
    maxOutputTokens,
    temperature,
    ...(effort && { effort }),
    ...(providerOptions && { providerOptions }),
  };
}

/** The one retry layer: the SDKs' own are off. */
export async function withRetries<T>(
  work: () => Promise<T>,
  call: Pick<RetriedCall, 'signal' | 'onRetry' | 'hasFallback'>,
  policy: Pick<RetryPolicy, 'maxRetries' | 'retryDelayMs' | 'clock'>,
): Promise<T> {
  const { clock = systemClock } = policy;
  for (let attempt = 1; ; attempt++) {
    try {
      return await work();
    } catch (thrown) {
      call.signal.throwIfAborted();
      const error = GanglionError.from(thrown);
      if (!error.retryable || attempt > policy.maxRetries) throw error;
      const asked = error.details?.retryAfterMs;
      if (typeof asked === 'number' && asked > (call.hasFallback ? MAX_WAIT_MS : MAX_RETRY_AFTER_MS)) {
        const resets = new Date(clock.now() + asked).toISOString();
        throw new GanglionError(
          error.code,
          `${error.message} It will take requests again at ${resets}.`,
          error,
        );
      }
      const delayMs =
        typeof asked === 'number'
          ? Math.round(asked)
          : withJitter(backoffMs(attempt, policy.retryDelayMs, MAX_WAIT_MS));
      call.onRetry?.({ attempt, delayMs, error });
      await delay(delayMs, call.signal, clock);
    }
  }
}

/** Whether the provider is at fault rather than the request, so that another one may do better. */
export function isSystemFailure(error: GanglionError): boolean {
  const { code, details } = error;
  if (faultOf(error)) return true;
  // 402 is an account out of credit, and 404 a model that the provider does not have.
  if (code === 'PROVIDER_REJECTED') return details?.status === 402 || details?.status === 404;
  return code.startsWith('PROVIDER_') || code === 'MISSING_API_KEY' || code === 'INTERNAL';
}

async function chatOnce(
  { adapter, provider }: Route,
  request: ModelRequest,
  call: RetriedCall,
  { idleMs, streamingMs, clock = systemClock }: RetryPolicy,
  watcher: CallWatcher | undefined,
): Promise<ModelReply> {
  call.signal.throwIfAborted();
  const controller = new LinkedController(call.signal);
  const { signal } = controller;
  const onSilence = () => {
    const message = `${provider} sent nothing for ${idleMs} ms. Raise runtime.llmWaitFirstTokenMs if it needs longer.`;
    controller.abort(new GanglionError('PROVIDER_TIMEOUT', message));
  };
  let cancelSilence = clock.after(idleMs, onSilence, KEEP_ALIVE);
  const heard = () => {
    cancelSilence();
    cancelSilence = clock.after(idleMs, onSilence, KEEP_ALIVE);
  };
  let open = true;
  let streamed = false;
  let cancelOverrun: (() => void) | undefined;
  const relay = (listener: (delta: string) => void) => (delta: string) => {
    if (!open) return;
    heard();
    cancelOverrun ??= clock.after(streamingMs, () => {
      const message = `${provider} was still streaming after ${streamingMs} ms. Raise runtime.llmStreamingMs if it needs longer.`;
      controller.abort(new GanglionError('PROVIDER_TIMEOUT', message, { retryable: false }));
    });
    listener(delta);
  };
  try {
    const pending = adapter.chat(request, {
      context: call.context,
      signal,
      onText: relay((delta) => {
        streamed = true;
        call.onText(delta);
      }),
      onReasoning: relay((delta) => call.onReasoning(delta)),
      onWarning: call.onWarning,
      onRequest(sent) {
        watcher?.onRequest(sent);
        call.onRequest?.(sent);
      },
      onChunk: watcher?.onChunk,
      onActivity: () => void (open && heard()),
    });
    const reply = await untilAborted(pending, signal);
    // An adapter need not stream, but readers still need its text.
    const unsent = streamed ? '' : textOf(reply.message);
    if (unsent) call.onText(unsent);
    return reply;
  } finally {
    open = false;
    cancelSilence();
    cancelOverrun?.();
    controller.unlink();
  }
}
