import { GanglionError, toErrorInfo } from '../../protocol/errors.js';
import { textOf } from '../../protocol/messages.js';
import type { ModelReply, ModelRequest } from '../../protocol/model.js';
import { chatWithRetries } from '../../providers/retry.js';
import { DEFAULT_CAPABILITY } from '../../providers/router.js';
import type { Run } from '../run/run.js';

type Prompt = Omit<ModelRequest, 'model'>;

/** One model call of a run, streamed to its readers. If the journal has the reply under `key`, that is used instead. */
export function callModel(run: Run, key: string, prompt: Prompt): Promise<ModelReply> {
  return run.track(replyFor(run, key, prompt));
}

async function replyFor(run: Run, key: string, prompt: Prompt): Promise<ModelReply> {
  const { budget, stream } = run;
  let reply = run.recorded?.find('reply', key)?.reply;
  if (reply) {
    const content = textOf(reply.message);
    if (content) stream.push({ type: 'delta', content });
  } else {
    const exhausted = budget.checkTokens();
    if (exhausted) throw GanglionError.fromInfo(exhausted);
    reply = await ask(run, prompt);
    run.record({ type: 'reply', key, reply, activeMs: budget.activeMs });
  }
  budget.spendTokens(reply.usage);
  stream.push({
    type: 'usage',
    tokens: budget.tokens.total,
    toolCalls: budget.toolCalls,
    wallTimeMs: budget.activeMs,
  });
  return reply;
}

async function ask(run: Run, prompt: Prompt): Promise<ModelReply> {
  const { stream, signal } = run;
  const { models, config } = run.services;
  const { traceId, sessionId, requestId, settings } = run.request;
  const route = models.resolve(DEFAULT_CAPABILITY);
  const about = { provider: route.provider, model: route.model };
  const startedAt = performance.now();
  const end = (payload: Record<string, unknown>) =>
    run.emit('llm_call_end', { ...about, durationMs: Math.round(performance.now() - startedAt), ...payload });
  let streamed = false;

  run.emit('llm_call_start', about);
  try {
    const reply = await chatWithRetries(
      route,
      prompt,
      {
        context: {
          traceId,
          sessionId,
          requestId,
          userId: settings.principal?.userId,
          tenant: settings.principal?.orgId,
        },
        signal,
        onText(content) {
          streamed = true;
          stream.push({ type: 'delta', content });
        },
        onReasoning(content) {
          streamed = true;
          stream.push({ type: 'reasoning-delta', content });
        },
        onRetry({ attempt, delayMs, error }) {
          if (streamed) stream.push({ type: 'reset', reason: 'retry' });
          streamed = false;
          run.log.info({ ...about, attempt, delayMs, reason: error.message }, 'retrying a model call');
          run.emit('retry', { ...about, attempt, delayMs, error: error.toJSON() });
        },
      },
      { ...config.models, idleMs: config.runtime.llmWaitFirstTokenMs },
    );
    end({ success: true, usage: reply.usage, finishReason: reply.finishReason });
    return reply;
  } catch (error) {
    end({ success: false, error: toErrorInfo(error) });
    throw error;
  }
}
