import type { AssistantPart } from '../../protocol/messages.js';
import type { FinishReason, ModelCall, ModelReply, ModelRequest } from '../../protocol/model.js';
import { isRecord } from '../../protocol/validation.js';
import { brokenStream } from '../errors.js';
import { listAt, numberAt, stringAt, valueAt } from '../plugin/fields.js';
import { toolCallOf } from '../tool-calls.js';
import { type CallNamer, callNamer } from '../unnamed-calls.js';

/** The stop reasons of a reply that the model had not finished. */
export const CUT_SHORT: unknown[] = ['max_tokens', 'model_context_window_exceeded', 'pause_turn'];

/** New types of block keep appearing, so no shape is assumed. */
type Block = Record<string, unknown>;

/** Assembles a reply from the events of a message stream, or from a whole message. Blocks keep their order. */
export class MessagesReply {
  readonly #blocks = new Map<number, Block>();
  /** Later events repeat only some of the figures. */
  #usage: Record<string, unknown> = {};
  /** The messages that paused before this one. They are all one reply. */
  readonly #paused: { blocks: Block[]; usage: object }[] = [];
  #stopReason: string | undefined;
  #stopped = false;

  constructor(
    private readonly provider: string,
    private readonly request: ModelRequest,
    private readonly call: ModelCall,
  ) {}

  add(event: unknown): void {
    switch (stringAt(event, 'type')) {
      case 'content_block_delta':
        this.#extend(numberAt(event, 'index') ?? 0, valueAt(event, 'delta'));
        break;
      case 'content_block_start':
        this.#open(numberAt(event, 'index') ?? 0, valueAt(event, 'content_block'));
        break;
      case 'message_start':
        // A recording holds a paused message and its continuation as one stream.
        this.resume();
        this.#read(valueAt(event, 'message'));
        break;
      case 'message_delta':
        this.#stopReason = stringAt(event, 'delta', 'stop_reason') ?? this.#stopReason;
        this.#count(valueAt(event, 'usage'));
        break;
      case 'message_stop':
        this.#stopped = true;
        break;
      case 'message':
      case undefined:
        this.#read(event);
        this.#stopped ||= Array.isArray(valueAt(event, 'content'));
    }
  }

  /** If a hosted tool has paused the turn, gives the blocks to send back, and gets ready for the rest. */
  resume(): Block[] | undefined {
    if (!this.#stopped || this.#stopReason !== 'pause_turn') return undefined;
    const blocks = [...this.#blocks.values()];
    this.#paused.push({ blocks, usage: this.#usage });
    this.#blocks.clear();
    this.#usage = {};
    this.#stopReason = undefined;
    this.#stopped = false;
    return blocks.filter(({ type, text }) => type !== 'text' || text).map(withInput);
  }

  /** With `requireFinishReason` false, a stream that has said something may end without its last event. */
  finish(requireFinishReason = true): ModelReply {
    if (!this.#stopped && (requireFinishReason || this.#blocks.size === 0))
      throw brokenStream(this.provider, 'ended before it was finished');
    const blocks = [...this.#paused.flatMap(({ blocks }) => blocks), ...this.#blocks.values()];
    const idFor = callNamer(this.request.messages);
    const content = blocks.flatMap((block) => this.#partOf(block, block === blocks.at(-1), idFor));
    const usages = [...this.#paused.map(({ usage }) => usage), this.#usage];
    const tokens = (...path: string[]) =>
      usages.reduce((sum, usage) => sum + (numberAt(usage, ...path) ?? 0), 0);
    const cacheRead = tokens('cache_read_input_tokens');
    const cacheWrite = tokens('cache_creation_input_tokens');
    return {
      message: { role: 'assistant', content, origin: { provider: this.provider, model: this.request.model } },
      finishReason: content.some((part) => part.type === 'tool-call') ? 'tool-calls' : this.#reason(),
      usage: {
        // Anthropic's input figure leaves out what it read from its cache or wrote to it.
        input: tokens('input_tokens') + cacheRead + cacheWrite,
        output: tokens('output_tokens'),
        cacheRead,
        cacheWrite,
        reasoning: this.#usage.output_tokens_details
          ? tokens('output_tokens_details', 'thinking_tokens')
          : undefined,
      },
    };
  }

  #read(message: unknown): void {
    for (const [index, block] of listAt(message, 'content').entries()) this.#open(index, block);
    this.#stopReason = stringAt(message, 'stop_reason') ?? this.#stopReason;
    this.#count(valueAt(message, 'usage'));
  }

  #open(index: number, block: unknown): void {
    if (!isRecord(block)) throw brokenStream(this.provider, 'held a block of an unknown shape');
    this.#blocks.set(index, { ...block });
    this.#announce(block.type, block);
  }

  /** A delta's strings continue the block's strings of the same name. */
  #extend(index: number, delta: unknown): void {
    const block = this.#blocks.get(index);
    if (!block || !isRecord(delta))
      throw brokenStream(this.provider, 'held a delta that belongs to no block');
    for (const key in delta) {
      const added = delta[key];
      if (key !== 'type' && typeof added === 'string') block[key] = (stringAt(block, key) ?? '') + added;
    }
    this.#announce(block.type, delta);
  }

  #announce(type: unknown, { text, thinking }: Block): void {
    if (type === 'text' && text && typeof text === 'string') this.call.onText(text);
    if (type === 'thinking' && thinking && typeof thinking === 'string') this.call.onReasoning(thinking);
  }

  #count(usage: unknown): void {
    if (!isRecord(usage)) return;
    for (const [key, figure] of Object.entries(usage)) this.#usage[key] = figure ?? this.#usage[key];
  }

  #partOf(block: Block, isLast: boolean, idFor: CallNamer): AssistantPart[] {
    const field = (key: string) => stringAt(block, key) ?? '';
    const reason = this.#reason();
    const cutOff = isLast && reason === 'length';
    switch (block.type) {
      case 'text':
        return field('text') ? [{ type: 'text', text: field('text') }] : [];
      case 'thinking': {
        const signature = field('signature');
        const replayable = signature !== '' || reason === 'stop';
        return [
          {
            type: 'reasoning',
            text: field('thinking'),
            ...(replayable && { providerMetadata: { signature } }),
          },
        ];
      }
      case 'redacted_thinking':
        return [{ type: 'reasoning', text: '', providerMetadata: { redacted: field('data') } }];
      case 'tool_use': {
        if (reason === 'refusal') return [];
        // A whole message shows a call that was cut off as an object that lacks its last arguments.
        const given = cutOff ? '' : JSON.stringify(block.input ?? {});
        const json = field('partial_json') || given;
        return [
          toolCallOf({ id: idFor(field('id')), name: field('name'), json }, this.request.tools, cutOff),
        ];
      }
      default:
        // Such as a hosted tool's use and result. They go back as they came, unless one may lack its other half.
        if (reason !== 'stop') return [];
        return [{ type: 'reasoning', text: '', providerMetadata: { block: withInput(block) } }];
    }
  }

  #reason(): FinishReason {
    if (this.#stopReason === 'refusal') return 'refusal';
    return CUT_SHORT.includes(this.#stopReason) ? 'length' : 'stop';
  }
}

/** A block as a whole message would have held it, with its streamed input parsed. */
function withInput({ partial_json: json, ...block }: Block): Block {
  if (typeof json !== 'string' || !json) return block;
  return { ...block, input: toolCallOf({ id: '', name: '', json }, [], false).input };
}
