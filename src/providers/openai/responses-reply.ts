import { z } from 'zod';
import type { AssistantPart } from '../../protocol/messages.js';
import type { FinishReason, ModelCall, ModelReply, ModelRequest } from '../../protocol/model.js';
import { brokenStream, fromStreamError } from '../errors.js';
import { numberAt, stringAt, valueAt } from '../plugin/fields.js';
import { toolCallOf } from '../tool-calls.js';
import { type CallNamer, callNamer } from '../unnamed-calls.js';

/** Hosted tools use the same keys for other things, so a value of another type counts as absent. */
const text = z.string().optional().catch(undefined);
const pieces = z.array(z.object({ type: text, text, refusal: text })).catch([]);

const itemSchema = z.object({
  type: z.string(),
  id: text,
  status: text,
  phase: text,
  content: pieces,
  summary: pieces,
  encrypted_content: text,
  call_id: text,
  name: text,
  arguments: text,
  result: text,
  output_format: text,
});

const responseSchema = z.object({
  status: text,
  output: z.array(itemSchema).nullish(),
  incomplete_details: z.object({ reason: text }).nullish(),
  usage: z.unknown().optional(),
});

type Item = z.output<typeof itemSchema>;

/** Codes that blame the request, which a failed response gives without a type. */
const REQUEST_FAULT = /^(invalid_|context_length|image_|unsupported_|empty_image)|_policy/;

/** Assembles a reply from the events of a response, or from a whole one. Items keep their order. */
export class ResponsesReply {
  /** What the stream has said of each item, for servers whose last event does not repeat the output. */
  readonly #streamed = new Map<number, { item: Item; deltas: string }>();
  #response: z.output<typeof responseSchema> | undefined;
  #refused = false;
  #heardText = false;
  #heardReasoning = false;

  constructor(
    private readonly provider: string,
    private readonly request: ModelRequest,
    private readonly call: ModelCall,
  ) {}

  add(event: unknown): void {
    const type = stringAt(event, 'type');
    switch (type) {
      case 'response.output_text.delta':
      case 'response.refusal.delta':
        this.#refused ||= type === 'response.refusal.delta';
        this.#heardText = true;
        this.call.onText(this.#extend(event, 'message'));
        break;
      case 'response.reasoning_summary_text.delta':
      case 'response.reasoning_text.delta':
        this.#heardReasoning = true;
        this.call.onReasoning(this.#extend(event, 'reasoning'));
        break;
      case 'response.reasoning_summary_part.added':
        if (numberAt(event, 'summary_index')) this.call.onReasoning('\n\n');
        break;
      case 'response.function_call_arguments.delta':
        this.#extend(event, 'function_call');
        break;
      case 'response.output_item.added':
      case 'response.output_item.done': {
        const index = numberAt(event, 'output_index') ?? 0;
        const item = this.#parse(itemSchema, valueAt(event, 'item'));
        this.#streamed.set(index, { item, deltas: this.#streamed.get(index)?.deltas ?? '' });
        break;
      }
      case 'response.completed':
      case 'response.incomplete':
        this.#end(valueAt(event, 'response'));
        break;
      case 'response.failed':
        throw this.#failure(valueAt(event, 'response', 'error'));
      case 'error':
        throw this.#failure(valueAt(event, 'error') ?? event);
      case undefined:
        if (valueAt(event, 'output') || valueAt(event, 'error')) this.#end(event);
    }
  }

  /** With `requireFinishReason` false, a stream that has said something may end without its last event. */
  finish(requireFinishReason = true): ModelReply {
    if (!this.#response && (requireFinishReason || this.#streamed.size === 0))
      throw brokenStream(this.provider, 'ended before it was finished');
    const { output, usage } = this.#response ?? {};
    const items = output?.length ? output : [...this.#streamed.values()].map(withDeltas);
    const idFor = callNamer(this.request.messages);
    const content = items.flatMap((item) => this.#partsOf(item, item === items.at(-1), idFor));
    this.#refused ||= items.some((item) => item.content.some(({ type }) => type === 'refusal'));
    for (const part of content) {
      if (part.type === 'text' && !this.#heardText) this.call.onText(part.text);
      if (part.type === 'reasoning' && part.text && !this.#heardReasoning) this.call.onReasoning(part.text);
    }
    return {
      message: { role: 'assistant', content, origin: { provider: this.provider, model: this.request.model } },
      finishReason: content.some(({ type }) => type === 'tool-call') ? 'tool-calls' : this.#reason(),
      usage: {
        input: numberAt(usage, 'input_tokens') ?? 0,
        output: numberAt(usage, 'output_tokens') ?? 0,
        cacheRead: numberAt(usage, 'input_tokens_details', 'cached_tokens'),
        cacheWrite: numberAt(usage, 'input_tokens_details', 'cache_write_tokens'),
        reasoning: numberAt(usage, 'output_tokens_details', 'reasoning_tokens'),
      },
    };
  }

  #extend(event: unknown, type: string): string {
    const index = numberAt(event, 'output_index') ?? 0;
    const delta = stringAt(event, 'delta') ?? '';
    const known = this.#streamed.get(index);
    if (known) known.deltas += delta;
    else this.#streamed.set(index, { item: { type, content: [], summary: [] }, deltas: delta });
    return delta;
  }

  #end(raw: unknown): void {
    const error = valueAt(raw, 'error');
    if (error || valueAt(raw, 'status') === 'failed') throw this.#failure(error);
    const response = this.#parse(responseSchema, raw);
    const { status = 'completed' } = response;
    if (status !== 'completed' && status !== 'incomplete')
      throw brokenStream(this.provider, `was left ${status}`);
    this.#response = response;
  }

  #parse<T>(schema: z.ZodType<T>, value: unknown): T {
    const parsed = schema.safeParse(value);
    if (!parsed.success) throw brokenStream(this.provider, 'held an event of an unknown shape');
    return parsed.data;
  }

  #failure(error: unknown = 'The response failed.'): Error {
    const blamesRequest = REQUEST_FAULT.test(stringAt(error, 'code') ?? '');
    return fromStreamError(
      this.provider,
      blamesRequest ? { code: 400, message: stringAt(error, 'message') } : error,
    );
  }

  #partsOf(item: Item, isLast: boolean, idFor: CallNamer): AssistantPart[] {
    const { id, phase, encrypted_content: encrypted } = item;
    const said = item.content.map((piece) => piece.text ?? piece.refusal ?? '').join('');
    switch (item.type) {
      case 'message':
        return said ? [{ type: 'text', text: said, ...(phase && { providerMetadata: { phase } }) }] : [];
      case 'reasoning': {
        const summary = item.summary.map((piece) => piece.text ?? '');
        const text = summary.join('\n\n') || said;
        if (encrypted) return [{ type: 'reasoning', text, providerMetadata: { id, encrypted, summary } }];
        return text ? [{ type: 'reasoning', text }] : [];
      }
      case 'function_call': {
        if (this.#response?.incomplete_details?.reason === 'content_filter') return [];
        const raw = { id: idFor(item.call_id || id), name: item.name ?? '', json: item.arguments ?? '' };
        const cutOff = item.status === 'incomplete' || (isLast && this.#reason() === 'length');
        return [toolCallOf(raw, this.request.tools, cutOff)];
      }
      case 'image_generation_call':
        return item.result
          ? [{ type: 'image', mimeType: `image/${item.output_format ?? 'png'}`, data: item.result }]
          : [];
      default:
        return [];
    }
  }

  #reason(): FinishReason {
    if (this.#refused || this.#response?.incomplete_details?.reason === 'content_filter') return 'refusal';
    return this.#response?.status === 'incomplete' ? 'length' : 'stop';
  }
}

/** An item whose closing event never came has only its deltas. */
function withDeltas({ item, deltas }: { item: Item; deltas: string }): Item {
  if (item.type === 'function_call') return { ...item, arguments: item.arguments || deltas };
  return item.content.some((piece) => piece.text || piece.refusal)
    ? item
    : { ...item, content: [{ text: deltas }] };
}
