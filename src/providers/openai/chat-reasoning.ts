import type { ModelRules } from '../../config/settings/providers.js';
import type { AssistantMessage, ReasoningPart } from '../../protocol/messages.js';
import { isRecord } from '../../protocol/validation.js';
import { stringAt, textOfParts, valueAt } from '../plugin/fields.js';

type Fields = Record<string, unknown>;

/** Where reasoning text came. `content` is Mistral's list of pieces. */
type Field = 'reasoning_content' | 'reasoning' | 'content';

/** The keys of a block whose strings are streamed in fragments. */
const FRAGMENTED = ['text', 'summary', 'thinking'];

/** Gathers a reply's reasoning under each of its names, with all that must go back. */
export class ChatReasoning {
  #text = '';
  #field: Field | undefined;
  #isExpected = false;
  /** OpenRouter's `reasoning_details`, LiteLLM's `thinking_blocks` and Gemini's `extra_content`. */
  readonly #sealed: { reasoning_details?: Fields[]; thinking_blocks?: Fields[]; extra_content?: unknown } =
    {};

  constructor(private readonly onText: (delta: string) => void) {}

  /** Servers send one text under several names at once, so only the first counts. */
  add(delta: Fields): void {
    const { reasoning_content, reasoning, reasoning_details, thinking_blocks, extra_content } = delta;
    const inDetails = Array.isArray(reasoning_details)
      ? this.#merge('reasoning_details', reasoning_details)
      : '';
    const inBlocks = Array.isArray(thinking_blocks) ? this.#merge('thinking_blocks', thinking_blocks) : '';
    if (extra_content) this.#sealed.extra_content = extra_content;
    if (reasoning_content && typeof reasoning_content === 'string')
      this.#say(reasoning_content, 'reasoning_content');
    else if (reasoning && typeof reasoning === 'string') this.#say(reasoning, 'reasoning');
    else if (!this.#field) this.#say(inDetails || inBlocks, undefined);
    // A model that thought nothing may still demand the field back.
    if (reasoning_content === '') this.#isExpected = true;
  }

  /** Takes a `thinking` piece of a content list. */
  addPiece(piece: unknown): void {
    const thinking = valueAt(piece, 'thinking');
    this.#say(
      Array.isArray(thinking) ? textOfParts(thinking, 'text') : (stringAt(thinking) ?? ''),
      'content',
    );
  }

  parts(hasCalls: boolean): ReasoningPart[] {
    const field = this.#field ?? (this.#isExpected && hasCalls ? 'reasoning_content' : undefined);
    const sealed = Object.keys(this.#sealed).length > 0 ? this.#sealed : undefined;
    if (!field && !sealed) return [];
    return [
      {
        type: 'reasoning',
        text: this.#text,
        providerMetadata: { ...(field && { field }), ...(sealed && { sealed }) },
      },
    ];
  }

  #say(text: string, field: Field | undefined): void {
    if (!text) return;
    this.#text += text;
    this.#field ??= field;
    this.onText(text);
  }

  /** Joins fragments into the blocks that were signed, and gives their new text. */
  #merge(key: 'reasoning_details' | 'thinking_blocks', fragments: unknown[]): string {
    let said = '';
    for (const fragment of fragments.filter(isRecord)) {
      this.#sealed[key] ??= [];
      const blocks = this.#sealed[key];
      const last = blocks.at(-1);
      const block = last && continues(last, fragment) ? last : {};
      if (block !== last) blocks.push(block);
      for (const [name, value] of Object.entries(fragment)) {
        if (!FRAGMENTED.includes(name) || typeof value !== 'string')
          block[name] = value || (block[name] ?? value);
        // The fragment that brings the signature may repeat the whole text.
        else if (!(fragment.signature && value === block[name])) {
          block[name] = (stringAt(block, name) ?? '') + value;
          said += value;
        }
      }
    }
    return said;
  }
}

function continues(block: Fields, fragment: Fields): boolean {
  if (block.type !== fragment.type || block.index !== fragment.index || fragment.data) return false;
  if (block.id && fragment.id && block.id !== fragment.id) return false;
  return !block.signature || !(fragment.signature || FRAGMENTED.some((name) => fragment[name]));
}

/**
 * The fields that carry a message's reasoning back. Signed reasoning returns to the model that signed it. Plain
 * reasoning returns under the name that it came by: with tool calls, or as `replayReasoning` says.
 */
export function replayedReasoning(
  { content, origin }: AssistantMessage,
  target: { provider: string; model: string; text: string },
  { replayReasoning }: ModelRules,
): Fields {
  if (replayReasoning === false) return {};
  const hasCalls = content.some(({ type }) => type === 'tool-call');
  const part =
    origin?.provider === target.provider ? content.find((part) => part.type === 'reasoning') : undefined;
  // DeepSeek refuses a call without the field, even one that another model made.
  if (!part) return replayReasoning && hasCalls ? { reasoning_content: '' } : {};

  const { field, sealed } = part.providerMetadata ?? {};
  const signed = isRecord(sealed) && origin?.model === target.model ? sealed : {};
  if (signed.reasoning_details || !(replayReasoning || (hasCalls && field))) return signed;
  if (field === 'think') return { ...signed, content: `<think>${part.text}</think>\n\n${target.text}` };
  if (field !== 'content')
    return { ...signed, [field === 'reasoning' ? field : 'reasoning_content']: part.text };
  const answer = target.text ? [{ type: 'text', text: target.text }] : [];
  return { content: [{ type: 'thinking', thinking: [{ type: 'text', text: part.text }] }, ...answer] };
}
