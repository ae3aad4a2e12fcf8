/** Holds a relayed call to its caller's quotas, and counts it toward their usage. */
import { defaultOutputLimit, startMeter, wasFree } from '../../agent/model/meter.js';
import { ATTACHMENT_TOKENS } from '../../context/tokens.js';
import { GanglionError } from '../../protocol/errors.js';
import { sizeOf as measure } from '../../protocol/json-limits.js';
import type { NativeRequest, ProviderAdapter, Usage } from '../../protocol/model.js';
import type { ExchangeResult } from '../../providers/plugin/exchange.js';
import { listAt, numberAt, stringAt, valueAt } from '../../providers/plugin/fields.js';
import { outputAskedBy, repliesAskedBy, withOutputLimit } from '../../providers/plugin/output-limit.js';
import type { ProviderCall } from './call.js';

export interface Metered {
  /** What to send in place of the caller's request. */
  request: NativeRequest;
  /** Whether an object from the upstream was asked for by us, and not by the caller. */
  isOurs(chunk: unknown): boolean;
  /** Takes nothing if the exchange broke down, so that what it cost is not known. */
  end(result: ExchangeResult | undefined): Promise<void>;
}

/** Resolves once the call may be sent. @throws `QUOTA_EXCEEDED`. */
export async function meterCall(call: ProviderCall, upstream: ProviderAdapter): Promise<Metered> {
  const { node, identity, protocol, plugin, request, signal } = call;
  const { model = '' } = request;
  const isCharged = protocol.capability === 'chat' || protocol.capability === 'embed';
  const principal = { userId: identity.userId, orgId: identity.orgId };
  const allowance = isCharged ? await node.services.quotas.allowanceOf(principal) : undefined;
  if (!allowance) return { request, isOurs: () => false, end: async () => {} };

  const fields = protocol.output;
  if (allowance.limitsCalls && protocol.capability === 'chat' && !fields)
    throw refusal(`the output of ${protocol.name} cannot be limited. Give its protocol "output"`);
  if (allowance.limitsDollars && hasOtherPrice(request.body))
    throw refusal(
      'the price of a faster tier or another model is not known. Leave out service_tier, speed and models',
    );
  const replies = fields ? repliesAskedBy(request.body, fields) : 1;
  const asked = fields ? outputAskedBy(request.body, fields) : 0;
  const wanted = Number.isFinite(asked) ? asked : defaultOutputLimit(model) * replies;
  const meter = await startMeter(node.services, allowance, {
    route: { provider: upstream.id, model },
    inputTokens: () => mostInputOf(request.body, allowance.limitsCalls ? bytesOf : charactersOf),
    outputLimit: Math.min(wanted, Number.MAX_SAFE_INTEGER),
    signal,
  });

  let { body } = request;
  if (fields && meter.outputLimit !== undefined) {
    const each = Math.floor(meter.outputLimit / replies);
    if (each < 1) {
      meter.cancel();
      throw refusal('there is no room for so many replies. Ask for fewer');
    }
    body = withOutputLimit(body, fields, each, upstream.profileOf?.(model).outputLimitField);
  }
  // A stream of chat completions reports its usage only when it is asked to.
  const asksForUsage =
    allowance.limitsCalls &&
    request.streaming &&
    protocol.name === 'openai.chatCompletions' &&
    valueAt(body, 'stream_options', 'include_usage') !== true;
  if (asksForUsage) body = { ...body, stream_options: { include_usage: true } };
  if (signal.aborted) meter.cancel();
  signal.throwIfAborted();

  return {
    request: { ...request, body },
    isOurs: (chunk) => asksForUsage && valueAt(chunk, 'usage') !== undefined && !valueAt(chunk, 'choices', 0),
    async end(result) {
      if (result?.chunks.length === 0 && wasFree(result.error)) return meter.cancel();
      const usage = result && !result.error ? usageOf(plugin.family, result) : undefined;
      // Only a stream that broke off is known to have ended the provider's work. Any other may cost its reservation.
      const isSeen = result && (result.error ? request.streaming : !allowance.limitsCalls);
      const receivedBytes = isSeen
        ? result.chunks.reduce((sum: number, it) => sum + textBytesIn(it), 0)
        : Number.MAX_VALUE;
      await meter.end(usage ? { usage } : { receivedBytes });
    },
  };
}

function refusal(problem: string): GanglionError {
  return new GanglionError('QUOTA_EXCEEDED', `The caller has a quota, and ${problem}.`);
}

function hasOtherPrice(body: object): boolean {
  const tier = valueAt(body, 'service_tier') ?? valueAt(body, 'serviceTier') ?? valueAt(body, 'speed');
  return valueAt(body, 'models') !== undefined || /priority|fast/i.test(String(tier));
}

const bytesOf = (value: unknown) => Buffer.byteLength(JSON.stringify(value));
/** It does for an estimate that no quota depends on, and makes no copy of a large body. */
const charactersOf = (value: unknown) => measure(value, Number.POSITIVE_INFINITY).characters;

/** A body's size, but for that of its images, which are charged by their pixels. */
function mostInputOf(body: object, sizeOf: (value: unknown) => number): number {
  const turns = [body, ...['messages', 'input', 'contents'].flatMap((name) => listAt(body, name))];
  const parts = turns.flatMap((turn) => [...listAt(turn, 'content'), ...listAt(turn, 'parts')]);
  const images = [
    ...turns.flatMap((turn) => listAt(turn, 'images').filter((image) => typeof image === 'string')),
    ...[...parts, ...parts.flatMap((part) => listAt(part, 'content'))].flatMap((part) => imageIn(part) ?? []),
  ];
  return images.reduce((sum: number, image) => sum - sizeOf(image) + ATTACHMENT_TOKENS, sizeOf(body));
}

function imageIn(part: unknown): string | undefined {
  if (stringAt(part, 'inlineData', 'mimeType')?.startsWith('image/'))
    return stringAt(part, 'inlineData', 'data');
  if (!/^(image|image_url|input_image)$/.test(stringAt(part, 'type') ?? '')) return undefined;
  return (
    stringAt(part, 'source', 'data') ?? stringAt(part, 'image_url', 'url') ?? stringAt(part, 'image_url')
  );
}

/** The fields in which the four families stream an answer, its reasoning and its calls' arguments. */
const SAID = /^(content|text|delta|response|thinking|reasoning(_content)?|arguments|partial_json)$/;

function textBytesIn(value: unknown, name = ''): number {
  if (typeof value === 'string') return SAID.test(name) ? Buffer.byteLength(value) : 0;
  if (typeof value !== 'object' || value === null) return 0;
  return Object.entries(value).reduce((sum, [key, inner]) => sum + textBytesIn(inner, key), 0);
}

/** An audit record has the provider's own figures. Anthropic's input leaves out the cache, and some outputs the reasoning. */
function usageOf(family: string, { auditRecord: { metadata } }: ExchangeResult): Usage | undefined {
  const { input, output = 0, cache_read = 0, cache_write = 0, thinking = 0 } = metadata.token_breakdown ?? {};
  if (input === undefined) return undefined;
  const total = numberAt(metadata.usage_raw, 'total_tokens') ?? 0;
  return {
    input: family === 'claude' ? input + cache_read + cache_write : input,
    output: Math.max(family === 'gemini' ? output + thinking : output, total - input),
    cacheRead: cache_read,
    cacheWrite: cache_write,
  };
}
