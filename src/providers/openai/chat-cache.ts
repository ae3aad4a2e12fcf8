import type OpenAI from 'openai';
import type { ModelRequest } from '../../protocol/model.js';
import type { Server } from './presets.js';

type WireMessage = OpenAI.ChatCompletionMessageParam;

const OPENROUTER = 'https://openrouter.ai/';

/**
 * Through OpenRouter, Claude caches a prompt only up to its marks. They go on the system prompt, on the last
 * message, and on the last one of the call before, which is where that call's cache ends.
 */
export function withCacheMarks(
  messages: WireMessage[],
  { model }: ModelRequest,
  server: Server,
): WireMessage[] {
  const isOpenRouter = server.type === 'openrouter' || server.baseURL?.startsWith(OPENROUTER);
  if (!isOpenRouter || !/claude/i.test(model)) return messages;
  const ends = [messages.length - 1, messages.findLastIndex(({ role }) => role === 'assistant') - 1];
  return messages.map((message, index) => {
    if (message.role !== 'system' && message.role !== 'user' && message.role !== 'tool') return message;
    if (!message.content) return message;
    // Unmarked messages are lists too, so that a message keeps its form when the mark moves on.
    const parts =
      typeof message.content === 'string' ? [{ type: 'text', text: message.content }] : message.content;
    const isMarked = message.role === 'system' || ends.includes(index);
    const last = isMarked ? parts.findLast(({ type }) => type === 'text') : undefined;
    const content = parts.map((part) =>
      part === last ? { ...part, cache_control: { type: 'ephemeral' } } : part,
    );
    return Object.assign({}, message, { content });
  });
}
