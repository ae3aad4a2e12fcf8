import type { AssistantPart } from '../../protocol/messages.js';
import type { FinishReason, ModelCall, ModelReply, ModelRequest, Usage } from '../../protocol/model.js';
import { brokenStream } from '../errors.js';
import { listAt, numberAt, stringAt, valueAt } from '../plugin/fields.js';
import { toolCallOf } from '../tool-calls.js';
import { type CallNamer, callNamer } from '../unnamed-calls.js';
import { fromErrorPart } from './errors.js';
import { type Metadata, merged, metadataOf } from './metadata.js';

/** Providers' own finish reasons that a package may pass on as `other`, and that mean the answer is not whole. */
const CUT_BY_LIMIT = /length|max_.*tokens|context_window|continuation/i;
const CUT_BY_FILTER = /filter|safety|refusal|recitation|block|guardrail|^language$|^other$/i;

type Block = { type: 'text' | 'reasoning'; text: string; providerMetadata?: Metadata };

/** Assembles a reply from the parts of an AI SDK stream. A part of an unknown type is ignored. */
export class StreamedReply {
  readonly #content: AssistantPart[] = [];
  /** The blocks that have begun and not ended. A later block may use the same id. */
  readonly #open = new Map<string, Block>();
  readonly #nameCall: CallNamer;
  /** Calls are read last, since only the ending says whether the output limit cut one off. */
  readonly #calls: unknown[] = [];
  #finish: unknown;

  constructor(
    private readonly provider: string,
    private readonly request: ModelRequest,
    private readonly call: ModelCall,
  ) {
    this.#nameCall = callNamer(request.messages);
  }

  add(part: unknown): void {
    this.call.onActivity();
    const type = stringAt(part, 'type') ?? '';
    if (type.startsWith('text-')) this.#extend('text', part);
    else if (/^reasoning-(start|delta|end)$/.test(type)) this.#extend('reasoning', part);
    else if (type === 'tool-call') this.#calls.push(part);
    else if (type === 'file') this.#addFile(part);
    else if (type === 'stream-start') for (const warning of listAt(part, 'warnings')) this.#warn(warning);
    else if (type === 'finish') this.#finish = part;
    else if (type === 'error') throw fromErrorPart(valueAt(part, 'error'), this.provider);
  }

  finish(): ModelReply {
    const ending = this.#ending();
    // Nothing that a filter stopped is acted on.
    if (ending !== 'refusal')
      for (const call of this.#calls) this.#addCall(call, ending === 'length' && call === this.#calls.at(-1));
    // A block with no text may still carry a signature.
    const content = this.#content.filter((part) => !('text' in part) || part.text || part.providerMetadata);
    return {
      message: { role: 'assistant', content, origin: { provider: this.provider, model: this.request.model } },
      finishReason: content.some(({ type }) => type === 'tool-call') ? 'tool-calls' : ending,
      usage: usageOf(valueAt(this.#finish, 'usage')),
    };
  }

  #ending(): FinishReason {
    const reason = stringAt(this.#finish, 'finishReason', 'unified');
    const raw = stringAt(this.#finish, 'finishReason', 'raw');
    if (reason === 'stop' || reason === 'tool-calls') return 'stop';
    if (reason === 'length') return 'length';
    if (reason === 'content-filter') return 'refusal';
    if (reason === 'other' && raw) {
      if (CUT_BY_LIMIT.test(raw)) return 'length';
      return CUT_BY_FILTER.test(raw) ? 'refusal' : 'stop';
    }
    throw brokenStream(this.provider, `ended before it was finished${raw ? ` (${raw})` : ''}`);
  }

  #extend(type: Block['type'], part: unknown): void {
    const key = `${type} ${stringAt(part, 'id')}`;
    let block = this.#open.get(key);
    if (!block) {
      block = { type, text: '' };
      this.#open.set(key, block);
      this.#content.push(block);
    }
    const metadata = metadataOf(valueAt(part, 'providerMetadata'));
    if (metadata) block.providerMetadata = merged(block.providerMetadata, metadata);
    if (valueAt(part, 'type') === `${type}-end`) this.#open.delete(key);
    const delta = stringAt(part, 'delta');
    if (!delta) return;
    block.text += delta;
    if (type === 'text') this.call.onText(delta);
    else this.call.onReasoning(delta);
  }

  #addCall(part: unknown, cutOff: boolean): void {
    // The provider has run this one itself, and its outcome is in the text.
    if (valueAt(part, 'providerExecuted')) return;
    const name = stringAt(part, 'toolName');
    const json = stringAt(part, 'input');
    if (name === undefined || json === undefined)
      throw brokenStream(this.provider, 'held a tool call of an unknown shape');
    const id = this.#nameCall(stringAt(part, 'toolCallId'));
    const providerMetadata = metadataOf(valueAt(part, 'providerMetadata'));
    this.#content.push({
      ...toolCallOf({ id, name, json }, this.request.tools, cutOff),
      ...(providerMetadata && { providerMetadata }),
    });
  }

  #addFile(part: unknown): void {
    const mimeType = stringAt(part, 'mediaType');
    const type = mimeType?.startsWith('image/') ? 'image' : 'file';
    const url = valueAt(part, 'data', 'url');
    const data = valueAt(part, 'data', 'data') ?? valueAt(part, 'data');
    if (url) this.#content.push({ type, mimeType, url: String(url) });
    else if (typeof data === 'string') this.#content.push({ type, mimeType, data });
    else if (data instanceof Uint8Array)
      this.#content.push({ type, mimeType, data: Buffer.from(data).toString('base64') });
  }

  #warn(warning: unknown): void {
    const subject = stringAt(warning, 'feature') ?? stringAt(warning, 'setting');
    const kind = stringAt(warning, 'type') === 'compatibility' ? 'adapted' : stringAt(warning, 'type');
    const words = [
      subject && `${subject} is ${kind}.`,
      stringAt(warning, 'details') ?? stringAt(warning, 'message'),
    ];
    this.call.onWarning?.(`${this.provider}: ${words.filter(Boolean).join(' ')}`);
  }
}

function usageOf(usage: unknown): Usage {
  const cacheRead = numberAt(usage, 'inputTokens', 'cacheRead');
  const cacheWrite = numberAt(usage, 'inputTokens', 'cacheWrite');
  const reasoning = numberAt(usage, 'outputTokens', 'reasoning');
  return {
    input: numberAt(usage, 'inputTokens', 'total') ?? 0,
    output: numberAt(usage, 'outputTokens', 'total') ?? 0,
    ...(cacheRead && { cacheRead }),
    ...(cacheWrite && { cacheWrite }),
    ...(reasoning && { reasoning }),
  };
}
