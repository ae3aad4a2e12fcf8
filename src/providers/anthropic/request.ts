import type Anthropic from '@anthropic-ai/sdk';
import type { AssistantPart, ContentPart, Message } from '../../protocol/messages.js';
import type { ModelRequest } from '../../protocol/model.js';
import { wireCallId, wireName, wireSchema } from '../tool-calls.js';

/** The API demands a figure. */
const MAX_OUTPUT_TOKENS = 8_192;
const IMAGE_TYPES = ['image/jpeg', 'image/png', 'image/gif', 'image/webp'] as const;

const BREAKPOINT = { cache_control: { type: 'ephemeral' } } as const;

type Block = Anthropic.ContentBlockParam;

/** Uses the four cache breakpoints that the API allows: tools, stable system text, earlier turns and the latest message. */
export function messagesRequest(
  request: ModelRequest,
  provider: string,
): Anthropic.MessageCreateParamsStreaming {
  const tools = request.tools.map((tool, index) => ({
    name: wireName(tool.name),
    description: tool.description,
    input_schema: wireSchema(tool),
    ...(index === request.tools.length - 1 && BREAKPOINT),
  }));
  return {
    model: request.model,
    system: wireSystem(request),
    messages: wireMessages(request.messages, provider),
    tools: tools.length > 0 ? tools : undefined,
    max_tokens: request.maxOutputTokens ?? MAX_OUTPUT_TOKENS,
    // The SDK's types have dropped it, though older models still take it.
    ...(request.temperature !== undefined && { temperature: request.temperature }),
    stream: true,
  };
}

function wireSystem({ system = '', stableSystemLength = 0 }: ModelRequest) {
  const stable = system.slice(0, stableSystemLength);
  const rest = system.slice(stableSystemLength);
  if (stable.trim() === '') return system || undefined;
  const blocks: Anthropic.TextBlockParam[] = [{ type: 'text', text: stable, ...BREAKPOINT }];
  if (rest.trim() !== '') blocks.push({ type: 'text', text: rest });
  return blocks;
}

/** Marks the last block that can take a breakpoint, which thinking cannot. */
function markEnd(blocks: Block[] = []): void {
  const last = blocks.findLast(({ type }) => type !== 'thinking' && type !== 'redacted_thinking');
  if (last) Object.assign(last, BREAKPOINT);
}

/** Roles must alternate, so neighbours of one role are joined, and empty messages are left out. */
function wireMessages(messages: readonly Message[], provider: string): Anthropic.MessageParam[] {
  const turns: { role: 'user' | 'assistant'; content: Block[] }[] = [];
  const request = messages.findLastIndex(({ role }) => role === 'user');
  for (const [index, message] of messages.entries()) {
    // Recalled text is in a request for its own turn only, so the next turn shares just what came before it.
    if (index === request) markEnd(turns.at(-1)?.content);
    const role = message.role === 'assistant' ? 'assistant' : 'user';
    const content = blocksOf(message, provider);
    const last = turns.at(-1);
    if (last?.role === role) last.content.push(...content);
    else if (content.length > 0) turns.push({ role, content });
  }
  markEnd(turns.at(-1)?.content);
  return turns;
}

function blocksOf(message: Message, provider: string): Block[] {
  if (message.role === 'assistant') {
    return message.content.flatMap((part) => assistantBlock(part, message.origin?.provider === provider));
  }
  const content = message.content.flatMap(contentBlock);
  if (message.role === 'user') return content;
  return [
    { type: 'tool_result', tool_use_id: wireCallId(message.callId), content, is_error: message.isError },
  ];
}

function assistantBlock(part: AssistantPart, isOwn: boolean): Block[] {
  if (part.type === 'text') return contentBlock(part);
  if (part.type === 'tool-call') {
    return [{ type: 'tool_use', id: wireCallId(part.id), name: wireName(part.name), input: part.input }];
  }
  if (part.type !== 'reasoning' || !isOwn) return [];
  const { signature, redacted } = part.providerMetadata ?? {};
  if (typeof redacted === 'string') return [{ type: 'redacted_thinking', data: redacted }];
  return typeof signature === 'string' ? [{ type: 'thinking', thinking: part.text, signature }] : [];
}

function contentBlock(
  part: ContentPart,
): (Anthropic.TextBlockParam | Anthropic.ImageBlockParam | Anthropic.DocumentBlockParam)[] {
  if (part.type === 'text') return part.text.trim() === '' ? [] : [{ type: 'text', text: part.text }];
  const { url, data = '' } = part;
  if (part.type === 'image') {
    const media_type = IMAGE_TYPES.find((type) => type === part.mimeType) ?? 'image/png';
    return [{ type: 'image', source: url ? { type: 'url', url } : { type: 'base64', media_type, data } }];
  }
  return [
    {
      type: 'document',
      source: url ? { type: 'url', url } : { type: 'base64', media_type: 'application/pdf', data },
    },
  ];
}
