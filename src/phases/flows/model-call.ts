import type { Config } from '../../protocol/config.js';
import { GanglionError, toErrorInfo } from '../../protocol/errors.js';
import { textOf } from '../../protocol/messages.js';
import type { ModelReply, Prompt } from '../../protocol/model.js';
import { chatWithRetries, type RetryPolicy } from '../../providers/retry.js';
import { DEFAULT_CAPABILITY } from '../../providers/router.js';
import { emitIn, type Scope } from '../run/scope.js';

export interface ModelJob {
  /** Names the reply in the journal. */
  key: string;
  /** What the call is for, in events: `answer`, `intent`, `plan` and so on. */
  purpose: string;
  /** Default: `high-reasoning`. */
  capability?: string;
  /** Built only if the journal does not have the reply. */
  prompt(): Prompt | Promise<Prompt>;
}

/** One model call of a run, charged to its budget. If the journal has the reply, that is used instead. */
export function callModel(scope: Scope, job: ModelJob): Promise<ModelReply> {
  return scope.run.track(replyFor(scope, job));
}

async function replyFor(scope: Scope, job: ModelJob): Promise<ModelReply> {
  const { run } = scope;
  const { budget, stream, clock } = run;
  let reply = run.recorded?.find('reply', job.key)?.reply;
  if (reply) {
    const content = textOf(reply.message);
    if (content && isLive(scope)) stream.push({ type: 'delta', content });
  } else {
    const exhausted = budget.checkTokens();
    if (exhausted) throw GanglionError.fromInfo(exhausted);
    reply = await ask(scope, job, await job.prompt());
    run.record({ type: 'reply', key: job.key, reply, activeMs: clock.elapsedMs });
  }
  budget.spendTokens(reply.usage, scope.stepId ?? run.phase);
  stream.push({
    type: 'usage',
    tokens: budget.tokens.total,
    toolCalls: budget.toolCalls,
    wallTimeMs: clock.elapsedMs,
  });
  return reply;
}

/** Whether text goes to the readers as it comes. If it does not, the output phase sends the answer whole. */
function isLive({ run: { services }, streams }: Scope): boolean {
  return streams && services.config.runtime.streamingOutput && !services.policies.holdsOutput;
}

async function ask(
  scope: Scope,
  { key, purpose, capability = DEFAULT_CAPABILITY }: ModelJob,
  prompt: Prompt,
): Promise<ModelReply> {
  const { run, signal } = scope;
  const { stream, services } = run;
  const route = services.models.resolve(capability);
  const about = { provider: route.provider, model: route.model, purpose };
  const startedAt = performance.now();
  const end = (payload: Record<string, unknown>) =>
    emitIn(
      scope,
      'llm_call_end',
      { ...about, durationMs: Math.round(performance.now() - startedAt), ...payload },
      key,
    );
  const live = isLive(scope);
  let streamed = false;
  const relay = (type: 'delta' | 'reasoning-delta') => (content: string) => {
    streamed = live;
    if (live) stream.push({ type, content });
  };

  emitIn(scope, 'llm_call_start', about, key);
  try {
    const reply = await chatWithRetries(
      route,
      prompt,
      {
        context: run.callContext,
        signal,
        onText: relay('delta'),
        onReasoning: relay('reasoning-delta'),
        onRetry({ attempt, delayMs, error }) {
          if (streamed) stream.push({ type: 'reset', reason: 'retry' });
          streamed = false;
          run.log.info({ ...about, attempt, delayMs, reason: error.message }, 'retrying a model call');
          emitIn(scope, 'retry', { ...about, level: 'system', attempt, delayMs, error: error.toJSON() });
        },
      },
      retryPolicy(services.config, run.phase),
    );
    end({ success: true, usage: reply.usage, finishReason: reply.finishReason });
    return reply;
  } catch (error) {
    end({ success: false, error: toErrorInfo(error) });
    throw error;
  }
}

function retryPolicy({ models, runtime }: Config, phase: string): RetryPolicy {
  const own = Object.entries(runtime.phaseTimeouts).find(([name]) => name === phase)?.[1];
  return {
    maxRetries: models.maxRetries,
    retryDelayMs: models.retryDelayMs,
    idleMs: own?.llmWaitFirstTokenMs ?? runtime.llmWaitFirstTokenMs,
    streamingMs: own?.llmStreamingMs ?? runtime.llmStreamingMs,
  };
}
