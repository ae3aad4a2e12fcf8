import { MODEL } from '../../context/run-steps.js';
import type { Key } from '../../durable/keys.js';
import { GanglionError, toErrorInfo } from '../../protocol/errors.js';
import { textOf } from '../../protocol/messages.js';
import type { ModelCall, ModelReply, Prompt } from '../../protocol/model.js';
import { mergedOptions } from '../../providers/request-body.js';
import { chatWithRetries, isSystemFailure, type RetryPolicy, requestFor } from '../../providers/retry.js';
import { DEFAULT_CAPABILITY, type Route } from '../../providers/router.js';
import type { Run } from '../run/run.js';
import { emitIn, labelsOf, originOf, type Scope } from '../run/scope.js';
import type { Parts } from '../run/services.js';
import { watchCall } from './audit.js';
import { charged, waste } from './charges.js';
import { defaultOutputLimit } from './meter.js';
import { type Fit, sendWithRepairs } from './resend.js';

export interface ModelJob {
  /** Names the reply in the journal. */
  key: Key;
  /** Recorded with the reply. */
  labels?: Record<string, string>;
  /** What the call is for, in events: `answer`, `intent`, `plan` and so on. */
  purpose: string;
  /** Default: `high-reasoning`. */
  capability?: string;
  /** Built only if the journal does not have the reply. */
  prompt(): Prompt | Promise<Prompt>;
  /** Called for each model that gets the prompt, and again for each repair. */
  fit: Fit;
}

/** The calls that do a request's own work, and so take its effort and provider options. */
const WORKING = ['answer', 'plan', 'repair'];

/** What adapters have warned each run of. A tool loop would repeat it at every step. */
const warned = new WeakMap<Run, Set<string>>();

/** The providers that each run has given up on. Its later calls try them last, and so do not wait on them again. */
const abandoned = new WeakMap<Run, Set<string>>();

/** One model call of a run, charged to its budget. If the journal has its reply or its failure, that is used instead. */
export function callModel(scope: Scope, job: ModelJob): Promise<ModelReply> {
  return scope.run.track(replyFor(scope, job));
}

async function replyFor(scope: Scope, job: ModelJob): Promise<ModelReply> {
  const { run } = scope;
  const { budget, stream, clock } = run;
  const known = run.steps.log.get(MODEL, job.key);
  const exhausted = known ? undefined : budget.checkTokens();
  if (exhausted) throw GanglionError.fromInfo(exhausted);
  // A failure is replayed too, since it chose the way that the run took.
  const reply = await run.steps.step(MODEL, job.key, {
    labels: { ...labelsOf(scope), ...job.labels },
    run: async () =>
      askInTurn(scope, job, {
        ...(await job.prompt()),
        ...(WORKING.includes(job.purpose) && optionsOf(scope)),
      }),
  });
  if (!known) budget.spend(reply, scope.stepId ?? run.phase);
  else if (textOf(reply.message) && isLive(scope))
    stream.push({ type: 'delta', content: textOf(reply.message) });
  if (scope.streams)
    run.media = reply.message.content.filter((part) => part.type === 'image' || part.type === 'file');
  stream.push({
    type: 'usage',
    tokens: budget.tokens.total,
    toolCalls: budget.toolCalls,
    wallTimeMs: clock.elapsedMs,
  });
  return reply;
}

/** A request's options win over those of the agent that answers it, and a sub-agent's own win over the request's. */
function optionsOf({ run, agent, thread }: Scope): Pick<Prompt, 'effort' | 'providerOptions'> {
  const { settings } = run.request;
  const [weak, strong] = thread.within ? [settings, agent] : [agent, settings];
  return {
    effort: strong?.effort ?? weak?.effort,
    providerOptions: mergedOptions(weak?.providerOptions, strong?.providerOptions),
  };
}

/** Whether text goes to the readers as it comes. If it does not, the output phase sends the answer whole. */
function isLive({ run: { services }, streams }: Scope): boolean {
  return streams && services.config.runtime.streamingOutput && !services.policies.holdsOutput;
}

/** Sends the readers what a model streams, and can take it back. */
function relayFor(scope: Scope) {
  const { stream } = scope.run;
  const live = isLive(scope);
  let streamed = false;
  const relay = (type: 'delta' | 'reasoning-delta') => (content: string) => {
    streamed = live;
    if (live) stream.push({ type, content });
  };
  return {
    onText: relay('delta'),
    onReasoning: relay('reasoning-delta'),
    withdraw(reason: 'retry' | 'fallback') {
      if (streamed) stream.push({ type: 'reset', reason });
      streamed = false;
    },
  };
}

/** Asks the capability's own provider, then each fallback, until one answers. */
async function askInTurn(scope: Scope, job: ModelJob, prompt: Prompt): Promise<ModelReply> {
  const { run } = scope;
  const { models } = run.services;
  const { purpose, capability = DEFAULT_CAPABILITY } = job;
  const own = run.route(capability);
  const rank = ({ provider }: Route) => Number(abandoned.get(run)?.has(provider) ?? false);
  const routes = [own, ...models.fallbacksFor(capability, own.provider)].sort((a, b) => rank(a) - rank(b));
  const relay = relayFor(scope);
  const needsLimit = (await run.allowance())?.limitsCalls;
  let failure: GanglionError | undefined;
  for (let route = routes.shift() ?? own; ; ) {
    try {
      const { provider, model, adapter } = route;
      // The route's settings join the prompt first, so that a repair can take one away.
      const request = requestFor(route, prompt);
      if (needsLimit) request.maxOutputTokens ??= defaultOutputLimit(model);
      return await sendWithRepairs(
        scope,
        { ...job, isFallback: route !== own },
        route,
        request,
        (fitted, onRequest) => {
          relay.withdraw('retry');
          return ask(scope, job, { provider, model, adapter }, fitted, { ...relay, onRequest });
        },
      );
    } catch (thrown) {
      const error = GanglionError.from(thrown);
      const next = routes.shift();
      // A fallback that the quotas do not allow is passed over, and is not why the call has failed.
      const isPassedOver = failure !== undefined && error.code === 'QUOTA_EXCEEDED';
      if (isPassedOver && !next) throw failure;
      if (!next || scope.signal.aborted || !(isPassedOver || mayFallBack(error))) throw thrown;
      if (!isPassedOver) failure = error;
      abandoned.set(run, (abandoned.get(run) ?? new Set<string>()).add(route.provider));
      relay.withdraw('fallback');
      const change = { from: route.provider, to: next.provider, model: next.model, purpose };
      run.log.warn({ ...change, reason: error.message }, 'falling back to another provider');
      emitIn(scope, 'provider_fallback', { ...change, error: error.toJSON() });
      route = next;
    }
  }
}

/** Another provider may take what this one has refused, but what a filter has stopped is not carried to the next. */
function mayFallBack(error: GanglionError): boolean {
  const refusal = error.details?.refusal;
  return refusal ? refusal !== 'filtered' : isSystemFailure(error);
}

async function ask(
  scope: Scope,
  job: ModelJob,
  route: Route,
  prompt: Prompt,
  { onText, onReasoning, withdraw, onRequest }: ReturnType<typeof relayFor> & Pick<ModelCall, 'onRequest'>,
): Promise<ModelReply> {
  const { run, signal } = scope;
  const { purpose } = job;
  const key = job.key.text;
  const { maxOutputTokens, temperature } = prompt;
  const about = { provider: route.provider, model: route.model, purpose };
  const startedAt = run.services.clock.monotonic();
  const end = (payload: Record<string, unknown>) =>
    emitIn(
      scope,
      'llm_call_end',
      { ...about, durationMs: Math.round(run.services.clock.monotonic() - startedAt), ...payload },
      key,
    );

  emitIn(scope, 'llm_call_start', { ...about, maxOutputTokens, temperature }, key);
  let reply: ModelReply;
  try {
    reply = await chatWithRetries(
      route,
      prompt,
      {
        around: (attempt) => charged(scope, job.key, route, attempt),
        watch: () =>
          watchCall(run.services, route, run.callContext, {
            runId: run.id,
            phase: run.phase,
            parentSpan: key,
            ...originOf(scope),
          }),
        hasFallback: run.services.models
          .fallbacksFor(DEFAULT_CAPABILITY, route.provider)
          .some(({ provider }) => !abandoned.get(run)?.has(provider)),
        context: run.callContext,
        signal,
        onText,
        onReasoning,
        onRequest,
        onWarning(message) {
          const known = warned.get(run) ?? new Set<string>();
          if (known.has(message)) return;
          warned.set(run, known.add(message));
          run.log.warn(about, message);
          emitIn(scope, 'warning', { message, ...about });
        },
        onRetry({ attempt, delayMs, error }) {
          withdraw('retry');
          run.log.info({ ...about, attempt, delayMs, reason: error.message }, 'retrying a model call');
          emitIn(scope, 'retry', { ...about, level: 'system', attempt, delayMs, error: error.toJSON() });
        },
      },
      retryPolicy(run.services, run.phase),
    );
  } catch (error) {
    end({ success: false, error: toErrorInfo(error) });
    throw error;
  }
  end({ success: true, usage: reply.usage, finishReason: reply.finishReason });
  return reply.finishReason === 'refusal' ? whatPassedFilter(scope, job, route, reply) : reply;
}

/** No call of a reply that a filter stopped is run. @throws as a refusal of the prompt if nothing else is left. */
function whatPassedFilter(
  { run, stepId }: Scope,
  { key }: ModelJob,
  { provider }: Route,
  reply: ModelReply,
): ModelReply {
  const content = reply.message.content.filter(({ type }) => type !== 'tool-call');
  if (textOf({ content }).trim()) return { ...reply, message: { ...reply.message, content } };
  run.budget.spendTokens(reply.usage, stepId ?? run.phase);
  waste(run, key, reply.cost ?? {});
  throw new GanglionError('PROVIDER_REJECTED', `The content filter of ${provider} let no answer through.`);
}

function retryPolicy({ config: { models, runtime }, clock }: Parts, phase: string): RetryPolicy {
  const own = Object.entries(runtime.phaseTimeouts).find(([name]) => name === phase)?.[1];
  return {
    maxRetries: models.maxRetries,
    retryDelayMs: models.retryDelayMs,
    idleMs: own?.llmWaitFirstTokenMs ?? runtime.llmWaitFirstTokenMs,
    streamingMs: own?.llmStreamingMs ?? runtime.llmStreamingMs,
    clock,
  };
}
