/** Charges each attempt at a run's model call to the run and to its owner. */
import { WASTE } from '../../context/run-steps.js';
import { upperBound } from '../../context/tokens.js';
import type { Key } from '../../durable/keys.js';
import { GanglionError } from '../../protocol/errors.js';
import { textOf } from '../../protocol/messages.js';
import { addCosts, type Cost, type ModelReply, type ModelRequest } from '../../protocol/model.js';
import { outputAskedBy } from '../../providers/plugin/output-limit.js';
import { pluginFor } from '../../providers/plugins.js';
import type { Attempt } from '../../providers/retry.js';
import type { Route } from '../../providers/router.js';
import type { Run } from '../run/run.js';
import type { Scope } from '../run/scope.js';
import { startMeter, wasFree } from './meter.js';

/** What a provider adds to a prompt that has tools, to explain them. */
const TOOL_PREAMBLE_TOKENS = 512;

/** Wraps an attempt so that it is reserved before it is sent, and its reply has its cost. */
export function charged({ run, signal, clock }: Scope, key: Key, route: Route, attempt: Attempt): Attempt {
  return async (request, call) => {
    const meter = await startMeter(run.services, await run.allowance(), {
      whileWaiting: (wait) => clock.whileWaiting(wait),
      route,
      inputTokens: () => mostInputOf(request),
      outputLimit: request.maxOutputTokens,
      signal,
      onSettling: (work) => void run.track(work),
    });
    const { outputLimit } = meter;
    let receivedBytes = 0;
    let isStreamed = true;
    const counting = (listener: (delta: string) => void) => (delta: string) => {
      receivedBytes += Buffer.byteLength(delta);
      listener(delta);
    };
    if (signal.aborted) meter.cancel();
    signal.throwIfAborted();

    let reply: ModelReply;
    try {
      reply = await attempt(
        outputLimit === undefined ? request : { ...request, maxOutputTokens: outputLimit },
        {
          ...call,
          onText: counting(call.onText),
          onReasoning: counting(call.onReasoning),
          onRequest(sent) {
            isStreamed = sent.streaming;
            if (outputLimit !== undefined) checkLimit(run, route, sent, outputLimit);
            call.onRequest?.(sent);
          },
        },
      );
    } catch (error) {
      // A provider finishes a reply that is not streamed, whether or not anyone still waits for it.
      if (receivedBytes === 0 && wasFree(error)) meter.cancel();
      else waste(run, key, await meter.end({ receivedBytes: isStreamed ? receivedBytes : Number.MAX_VALUE }));
      throw error;
    }

    const { usage, usageIsEstimate: isEstimate, message, finishReason } = reply;
    const cost = await meter.end(
      usage.input + usage.output > 0
        ? { usage, isEstimate }
        : { receivedBytes: upperBound.messages([message]) },
    );
    const wasLowered = outputLimit !== undefined && outputLimit < (request.maxOutputTokens ?? 0);
    if (!wasLowered || finishReason !== 'length' || textOf(message).trim()) return { ...reply, cost };
    waste(run, key, cost);
    throw new GanglionError(
      'QUOTA_EXCEEDED',
      `The quotas left room for ${outputLimit} tokens of output, and ${route.model} had not answered by then.`,
    );
  };
}

/** Charges the run for an attempt whose reply is not kept. */
export function waste({ budget, steps }: Run, key: Key, cost: Cost): void {
  budget.spendDollars(cost);
  steps.set(WASTE, key, addCosts(steps.log.value(WASTE, key) ?? { dollars: 0 }, cost));
}

/** No text has more tokens than bytes. Sealed reasoning is read back too, though its text is not shown, and options may add input. */
function mostInputOf(request: ModelRequest): number {
  const sealed = request.messages.flatMap(({ content }) =>
    content.flatMap((part) => ('providerMetadata' in part && part.providerMetadata) || []),
  );
  const hasTools = (request.withheldTools ?? request.tools).length > 0;
  return (
    upperBound.prompt(request) +
    Buffer.byteLength(JSON.stringify([sealed, request.providerOptions])) +
    (hasTools ? TOOL_PREAMBLE_TOKENS : 0)
  );
}

/** Provider options, a model's rules and repairs all have the last word on a body, so the body itself is checked. */
function checkLimit(
  { services }: Run,
  { adapter, model }: Route,
  sent: { protocol: string; body: object },
  limit: number,
): void {
  const protocols = pluginFor(adapter.family, services.config.plugins)?.protocols;
  const fields = protocols?.find(({ name }) => name === sent.protocol)?.output;
  if (!fields || outputAskedBy(sent.body, fields) <= limit) return;
  throw new GanglionError(
    'INVALID_CONFIG',
    `A quota limits this call to ${limit} tokens of output, and the request to ${model} would allow more. ` +
      `Use maxOutputTokens, and leave ${fields.limit[0]} and the number of replies out of providerOptions, body and omit.`,
  );
}
