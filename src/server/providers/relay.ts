import { reportCall } from '../../agent/model/audit.js';
import type { Parts } from '../../agent/run/services.js';
import type { ProviderPlugin } from '../../config/plugin.js';
import { GanglionError } from '../../protocol/errors.js';
import type { PlainCall, ProviderAdapter } from '../../protocol/model.js';
import { brokenStream } from '../../providers/errors.js';
import type { ExchangeResult } from '../../providers/plugin/exchange.js';
import { pluginFor } from '../../providers/plugins.js';
import { nextTurn } from '../../util/pause.js';
import { untilAborted } from '../../util/waiting.js';
import { type ProviderCall, respond } from './call.js';
import { meterCall } from './metering.js';
import { toldError } from './told-error.js';

type Reader = Pick<PlainCall, 'signal' | 'onActivity'>;

/** The configured provider of a plugin's family that has `model` mapped to it, else the first. */
export function upstreamOf(
  { config, models }: Parts,
  plugin: ProviderPlugin,
  model?: string,
): ProviderAdapter | undefined {
  const mapped = Object.keys(config.models.capabilityMapping).map((capability) => models.resolve(capability));
  return [
    ...mapped.filter((route) => route.model === model).map(({ adapter }) => adapter),
    ...models.adapters().filter(({ defaultModel }) => model !== undefined && defaultModel === model),
    ...models.adapters(),
    ...mapped.map(({ adapter }) => adapter),
  ].find((adapter) => adapter.forward && pluginFor(adapter.family, config.plugins) === plugin);
}

/** Passes a call to its upstream, and audits it. `amend` may change a reply that is not streamed. */
export async function relay(call: ProviderCall, amend = (reply: unknown) => reply): Promise<void> {
  const { plugin, protocol, context, signal } = call;
  const { services } = call.node;
  const upstream = upstreamOf(services, plugin, call.request.model);
  if (!upstream?.forward) {
    throw new GanglionError(
      'NOT_FOUND',
      `This server has no upstream of the family ${plugin.family}. Its operator can add one under providers.`,
    );
  }
  const { id } = upstream;
  const settings = services.config.providers[id];
  const mayEndBare = settings && 'requireFinishReason' in settings && settings.requireFinishReason === false;
  const forward = upstream.forward.bind(upstream);
  const { request, isOurs, end } = await meterCall(call, upstream);
  // Parsing a large body and writing it out again each take a while.
  await nextTurn();

  async function* objects(): AsyncGenerator<unknown, unknown> {
    const seen: unknown[] = [];
    const open = (reader: Reader) => forward(request, { context, ...reader });
    const idleMs = services.config.runtime.llmWaitFirstTokenMs;
    for await (const chunk of request.streaming ? untilSilent(open, id, idleMs, signal) : open({ signal })) {
      signal.throwIfAborted();
      seen.push(chunk);
      if (request.streaming) yield chunk;
    }
    signal.throwIfAborted();
    if (seen.length === 0) throw brokenStream(id, 'was empty');
    if (!request.streaming) return amend(seen.at(-1));
    if (!mayEndBare && protocol.isComplete?.(seen) === false)
      throw brokenStream(id, 'ended before it was finished');
    return undefined;
  }

  let result: ExchangeResult | undefined;
  try {
    result = await respond(call, id, objects(), {
      isWithheld: isOurs,
      told: (thrown) => toldError(call, id, thrown),
    });
  } finally {
    await end(result);
  }
  const { auditRecord: record, chunks, error } = result;
  await reportCall(services, { record, request, chunks, error, context });
}

/** Ends a stream whose provider is silent for `ms`. Time spent waiting for a slow client does not count. */
async function* untilSilent(
  open: (reader: Reader) => AsyncIterable<unknown>,
  provider: string,
  ms: number,
  parent: AbortSignal,
): AsyncGenerator<unknown> {
  const ended = new AbortController();
  const signal = AbortSignal.any([parent, ended.signal]);
  let isWaiting = true;
  const silence = setTimeout(() => {
    if (!isWaiting) return;
    const message = `${provider} sent nothing for ${ms} ms. Raise runtime.llmWaitFirstTokenMs if it needs longer.`;
    ended.abort(new GanglionError('PROVIDER_TIMEOUT', message, { details: { provider, status: 504 } }));
  }, ms);
  let source: AsyncIterator<unknown> | undefined;
  try {
    source = open({ signal, onActivity: () => void silence.refresh() })[Symbol.asyncIterator]();
    for (;;) {
      const item = await untilAborted(source.next(), signal);
      if (item.done) return;
      isWaiting = false;
      yield item.value;
      isWaiting = true;
      silence.refresh();
    }
  } finally {
    clearTimeout(silence);
    ended.abort();
    source?.return?.().catch(() => {});
  }
}
