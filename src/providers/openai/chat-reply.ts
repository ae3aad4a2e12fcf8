import type { ImagePart } from '../../protocol/messages.js';
import type { FinishReason, ModelCall, ModelReply, ModelRequest } from '../../protocol/model.js';
import { isRecord } from '../../protocol/validation.js';
import { brokenStream, fromStreamError } from '../errors.js';
import { stringAt, valueAt } from '../plugin/fields.js';
import { ChatCalls } from './chat-calls.js';
import { imageAt } from './chat-content.js';
import { ChatReasoning } from './chat-reasoning.js';
import { errorIn } from './client.js';
import { firstChoiceOf } from './first-choice.js';
import { normalisedUsage, usageIn } from './usage.js';

export const CUT_SHORT: unknown[] = [
  'length',
  'model_length',
  'max_tokens',
  'max_output_tokens',
  'model_context_window_exceeded',
];
/** Gateways pass on their upstream's own word for a filter. */
const FILTERED = /content_filter|refusal|safety|recitation|sensitive|guardrail|prohibited|blocklist/i;
/** Finish reasons by which a server says that it failed. */
export const FAILED: unknown[] = ['error', 'abort', 'network_error', 'insufficient_system_resource'];

/** Assembles a reply from the chunks of a chat completion, or from a whole one. It runs for every token, so it uses no schema. */
export class ChatReply {
  #text = '';
  #refused = false;
  #isWhole = false;
  #hasBegun = false;
  #finishReason: string | undefined;
  #usage: unknown;
  readonly #images: ImagePart[] = [];
  readonly #calls = new ChatCalls();
  readonly #reasoning = new ChatReasoning((delta) => this.call.onReasoning(delta));

  constructor(
    private readonly provider: string,
    private readonly request: ModelRequest,
    private readonly call: ModelCall,
  ) {}

  add(chunk: unknown): void {
    const error = errorIn(chunk);
    if (error) throw fromStreamError(this.provider, error);
    this.#usage = usageIn(chunk) ?? this.#usage;
    const choice = firstChoiceOf(chunk);
    if (!choice) return;
    const { delta, message, finish_reason: reason } = choice;
    if (reason && typeof reason === 'string') this.#finishReason = reason;
    // Some streams also carry the message so far, which only repeats their deltas.
    if (isRecord(message) && !this.#hasBegun && !hasContent(delta)) {
      this.#isWhole = !isRecord(delta);
      this.#read(message, true);
    } else if (isRecord(delta)) this.#read(delta, false);
    this.#hasBegun ||= hasContent(delta) || hasContent(message);
  }

  /** With `requireFinishReason` false, a stream that has said something may end without one. */
  finish(requireFinishReason = true): ModelReply {
    if (FAILED.includes(this.#finishReason))
      throw brokenStream(this.provider, `was broken off (${this.#finishReason})`);
    const reason = this.#reason();
    const calls = FILTERED.test(this.#finishReason ?? '')
      ? []
      : this.#calls.parts(this.request, reason === 'length');
    const text = this.#text ? [{ type: 'text' as const, text: this.#text }] : [];
    const content = [...this.#reasoning.parts(calls.length > 0), ...text, ...this.#images, ...calls];
    if (!this.#finishReason && !this.#isWhole && (requireFinishReason || content.length === 0)) {
      const hint =
        content.length > 0
          ? `. If this server never sends a finish reason, set providers.${this.provider}.requireFinishReason to false`
          : '';
      throw brokenStream(this.provider, `ended before it was finished${hint}`);
    }
    return {
      message: { role: 'assistant', content, origin: { provider: this.provider, model: this.request.model } },
      finishReason: calls.length > 0 ? 'tool-calls' : reason,
      usage: normalisedUsage(this.#usage),
    };
  }

  #read(said: Record<string, unknown>, isWhole: boolean): void {
    const { content, refusal, images, tool_calls, function_call } = said;
    this.#reasoning.add(said);
    if (typeof content === 'string') this.#say(content);
    else if (Array.isArray(content)) for (const piece of content) this.#readPiece(piece);
    if (typeof refusal === 'string') this.#refuse(refusal);
    if (Array.isArray(images)) for (const image of images) this.#addImage(image);
    if (Array.isArray(tool_calls) && tool_calls.length > 0) {
      for (const call of tool_calls) this.#calls.add(call, isWhole);
    } else if (function_call) this.#calls.add({ function: function_call }, isWhole);
  }

  #readPiece(piece: unknown): void {
    const type = valueAt(piece, 'type');
    if (type === 'text') this.#say(stringAt(piece, 'text'));
    else if (type === 'thinking') this.#reasoning.addPiece(piece);
    else if (type === 'refusal') this.#refuse(stringAt(piece, 'refusal'));
    else if (type === 'image_url') this.#addImage(piece);
  }

  #addImage(piece: unknown): void {
    this.#images.push(...imageAt(stringAt(piece, 'image_url', 'url') ?? stringAt(piece, 'image_url')));
  }

  #refuse(words: string | undefined): void {
    if (words) this.#refused = true;
    this.#say(words);
  }

  #say(text: string | undefined): void {
    if (!text) return;
    this.#text += text;
    this.call.onText(text);
  }

  #reason(): FinishReason {
    if (this.#refused || FILTERED.test(this.#finishReason ?? '')) return 'refusal';
    return CUT_SHORT.includes(this.#finishReason?.toLowerCase()) ? 'length' : 'stop';
  }
}

function hasContent(delta: unknown): boolean {
  return isRecord(delta) && Object.entries(delta).some(([key, value]) => key !== 'role' && value);
}
