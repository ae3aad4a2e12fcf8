import { z } from 'zod';
import type { AssistantPart } from '../../protocol/messages.js';
import type { FinishReason, ModelCall, ModelReply, ModelRequest } from '../../protocol/model.js';
import { brokenStream, fromStreamError } from '../errors.js';
import { toolCallOf } from '../tool-calls.js';

const text = z.string().nullish();
const tokens = z.number().nullish();

const usageSchema = z.object({
  input_tokens: tokens,
  output_tokens: tokens,
  cache_read_input_tokens: tokens,
  cache_creation_input_tokens: tokens,
});

/** A block's opening and its deltas use the same keys for what they add. */
const fragmentSchema = z.object({
  type: text,
  id: text,
  name: text,
  text,
  thinking: text,
  signature: text,
  data: text,
  partial_json: text,
  stop_reason: text,
});

const eventSchema = z.object({
  type: z.string(),
  index: z.number().optional(),
  error: z.unknown().optional(),
  message: z.object({ usage: usageSchema.nullish() }).optional(),
  usage: usageSchema.nullish(),
  content_block: fragmentSchema.optional(),
  delta: fragmentSchema.optional(),
});

interface Block {
  opening: z.output<typeof fragmentSchema>;
  body: string;
  signature: string;
}

/** Assembles a reply from the events of a message stream. Blocks keep their order. */
export class MessagesReply {
  readonly #blocks = new Map<number, Block>();
  readonly #tokens = { input: 0, output: 0, cacheRead: 0, cacheWrite: 0 };
  #stopReason: string | undefined;
  #stopped = false;

  constructor(
    private readonly provider: string,
    private readonly request: ModelRequest,
    private readonly call: ModelCall,
  ) {}

  add(raw: unknown): void {
    const event = eventSchema.safeParse(raw).data;
    if (!event) throw brokenStream(this.provider, 'held an event of an unknown shape');
    if (event.type === 'error') throw fromStreamError(this.provider, event.error);
    if (event.type === 'message_stop') this.#stopped = true;
    this.#stopReason = event.delta?.stop_reason ?? this.#stopReason;
    this.#count(event.usage ?? event.message?.usage);

    if (event.index === undefined) return;
    if (event.content_block)
      this.#blocks.set(event.index, { opening: event.content_block, body: '', signature: '' });
    const block = this.#blocks.get(event.index);
    const fragment = event.content_block ?? event.delta;
    if (!block || !fragment) return;
    block.body += fragment.text ?? fragment.thinking ?? fragment.partial_json ?? '';
    block.signature += fragment.signature ?? '';
    if (fragment.text) this.call.onText(fragment.text);
    if (fragment.thinking) this.call.onReasoning(fragment.thinking);
  }

  finish(): ModelReply {
    if (!this.#stopped) throw brokenStream(this.provider, 'ended before it was finished');
    const blocks = [...this.#blocks.values()];
    const content = blocks.flatMap((block) =>
      this.#partOf(block, this.#stopReason === 'max_tokens' && block === blocks.at(-1)),
    );
    const { input, output, cacheRead, cacheWrite } = this.#tokens;
    return {
      message: { role: 'assistant', content, origin: { provider: this.provider, model: this.request.model } },
      finishReason: content.some((part) => part.type === 'tool-call') ? 'tool-calls' : this.#reason(),
      // Anthropic's input figure leaves out what it read from its cache or wrote to it.
      usage: { input: input + cacheRead + cacheWrite, output, cacheRead, cacheWrite },
    };
  }

  #count(usage: z.output<typeof usageSchema> | null | undefined): void {
    if (!usage) return;
    const tokens = this.#tokens;
    tokens.input = usage.input_tokens ?? tokens.input;
    tokens.output = usage.output_tokens ?? tokens.output;
    tokens.cacheRead = usage.cache_read_input_tokens ?? tokens.cacheRead;
    tokens.cacheWrite = usage.cache_creation_input_tokens ?? tokens.cacheWrite;
  }

  #partOf({ opening, body, signature }: Block, cutOff: boolean): AssistantPart[] {
    switch (opening.type) {
      case 'text':
        return body ? [{ type: 'text', text: body }] : [];
      case 'thinking':
        return [{ type: 'reasoning', text: body, providerMetadata: { signature } }];
      case 'redacted_thinking':
        return [{ type: 'reasoning', text: '', providerMetadata: { redacted: opening.data } }];
      case 'tool_use':
        return [
          toolCallOf(
            { id: opening.id ?? '', name: opening.name ?? '', json: body },
            this.request.tools,
            cutOff,
          ),
        ];
      default:
        return [];
    }
  }

  #reason(): FinishReason {
    if (this.#stopReason === 'refusal') return 'refusal';
    return this.#stopReason === 'max_tokens' ? 'length' : 'stop';
  }
}
