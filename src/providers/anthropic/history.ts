import { z } from 'zod';
import type { ModelRules } from '../../config/settings/providers.js';
import type { AssistantMessage, Message, ReasoningPart, ToolMessage } from '../../protocol/messages.js';
import { leftOut } from '../part-source.js';
import { wireCallId, wireName } from '../tool-calls.js';
import { contentBlock, textBlock } from './content.js';

export const BREAKPOINT = { cache_control: { type: 'ephemeral' } } as const;
const CACHEABLE = ['text', 'image', 'document', 'tool_use', 'tool_result'];

const keptBlockSchema = z.looseObject({ type: z.string() });

/** Wider than the SDK's union, as blocks of types that it does not know go back too. */
type Block = { type: string };

export interface Turn {
  role: 'user' | 'assistant';
  content: Block[];
}

export const isThinking = ({ type }: Block) => type === 'thinking' || type === 'redacted_thinking';

/** Roles must alternate, so neighbours of one role are joined, and empty messages are left out. */
export function wireTurns(messages: readonly Message[], provider: string, rules: ModelRules): Turn[] {
  const turns: Turn[] = [];
  const ids = new CallIds();
  const request = messages.findLastIndex(({ role }) => role === 'user');
  for (const [index, message] of messages.entries()) {
    // Recalled text is in a request for its own turn only, so the next turn shares just what came before it.
    if (index === request) markEnd(turns.at(-1));
    const role = message.role === 'assistant' ? 'assistant' : 'user';
    const content =
      message.role === 'assistant'
        ? assistantBlocks(message, message.origin?.provider === provider, ids)
        : message.role === 'tool'
          ? [resultBlock(message, ids, rules)]
          : message.content.flatMap((part) => contentBlock(part, rules));
    const last = turns.at(-1);
    if (last?.role === role) last.content.push(...content);
    else if (content.length > 0) turns.push({ role, content });
  }
  markEnd(turns.at(-1));
  return turns;
}

/** The API wants each call's id to be unique, while some providers count from zero in every reply. */
class CallIds {
  readonly #uses = new Map<string, number>();
  readonly #unanswered = new Map<string, string[]>();

  forCall(id: string): string {
    const uses = this.#uses.get(id) ?? 0;
    const sent = wireCallId(uses === 0 ? id : `${id}#${uses}`);
    this.#uses.set(id, uses + 1);
    this.#unanswered.set(id, [...(this.#unanswered.get(id) ?? []), sent]);
    return sent;
  }

  forResult(id: string): string {
    return this.#unanswered.get(id)?.shift() ?? wireCallId(id);
  }
}

/** Marks the last block that can take a breakpoint, which thinking cannot. */
function markEnd(turn: Turn | undefined): void {
  const last = turn?.content.findLast(({ type }) => CACHEABLE.includes(type));
  if (last) Object.assign(last, BREAKPOINT);
}

function assistantBlocks({ content }: AssistantMessage, isOwn: boolean, ids: CallIds): Block[] {
  const blocks = content.flatMap<Block>((part) => {
    if (part.type === 'reasoning') return isOwn ? reasoningBlock(part) : [];
    if (part.type === 'tool-call')
      return { type: 'tool_use', id: ids.forCall(part.id), name: wireName(part.name), input: part.input };
    return textBlock(part.type === 'text' ? part.text : leftOut(part, 'it was generated earlier'));
  });
  // A message may not end in thinking, as one does that the output limit cut short.
  return blocks.slice(0, blocks.findLastIndex((block) => !isThinking(block)) + 1);
}

function reasoningBlock({ text, providerMetadata = {} }: ReasoningPart): z.output<typeof keptBlockSchema>[] {
  const { signature, redacted, block } = providerMetadata;
  if (typeof redacted === 'string') return [{ type: 'redacted_thinking', data: redacted }];
  if (typeof signature === 'string') return [{ type: 'thinking', thinking: text, signature }];
  const kept = keptBlockSchema.safeParse(block).data;
  return kept ? [kept] : [];
}

function resultBlock({ callId, content: parts, isError }: ToolMessage, ids: CallIds, rules: ModelRules) {
  const content = parts.flatMap((part) => contentBlock(part, rules));
  const result = { type: 'tool_result', tool_use_id: ids.forResult(callId) };
  if (!isError) return { ...result, content };
  // A result that is flagged as an error must hold text, and nothing else.
  if (content.length > 0 && content.every(({ type }) => type === 'text'))
    return { ...result, content, is_error: true };
  return {
    ...result,
    content: [...textBlock('The tool failed.'), ...content],
    is_error: content.length === 0,
  };
}
