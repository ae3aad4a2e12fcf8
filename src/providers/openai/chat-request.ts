import type OpenAI from 'openai';
import {
  type AssistantMessage,
  type ContentPart,
  type Message,
  textOf,
  toolCallsOf,
} from '../../protocol/messages.js';
import type { ModelRequest } from '../../protocol/model.js';
import { wireCallId, wireName, wireSchema } from '../tool-calls.js';

type WireMessage = OpenAI.ChatCompletionMessageParam;

export function chatRequest(request: ModelRequest): OpenAI.ChatCompletionCreateParamsStreaming {
  const system: WireMessage[] = request.system ? [{ role: 'system', content: request.system }] : [];
  const tools = request.tools.map((tool) => ({
    type: 'function' as const,
    function: { name: wireName(tool.name), description: tool.description, parameters: wireSchema(tool) },
  }));
  return {
    model: request.model,
    messages: [...system, ...request.messages.map(wireMessage)],
    tools: tools.length > 0 ? tools : undefined,
    max_completion_tokens: request.maxOutputTokens,
    temperature: request.temperature,
    stream: true,
    stream_options: { include_usage: true },
  };
}

function wireMessage(message: Message): WireMessage {
  if (message.role === 'assistant') return assistantMessage(message);
  if (message.role === 'tool')
    return { role: 'tool', tool_call_id: wireCallId(message.callId), content: textOf(message) };
  const onlyText = message.content.every((part) => part.type === 'text');
  return { role: 'user', content: onlyText ? textOf(message) : message.content.map(wirePart) };
}

function assistantMessage(message: AssistantMessage): WireMessage {
  const calls = toolCallsOf(message).map(({ id, name, input }) => ({
    id: wireCallId(id),
    type: 'function' as const,
    function: { name: wireName(name), arguments: JSON.stringify(input) },
  }));
  if (calls.length === 0) return { role: 'assistant', content: textOf(message) };
  return { role: 'assistant', content: textOf(message) || null, tool_calls: calls };
}

function wirePart(part: ContentPart): OpenAI.ChatCompletionContentPart {
  if (part.type === 'text') return { type: 'text', text: part.text };
  const url = part.url ?? `data:${part.mimeType ?? 'application/octet-stream'};base64,${part.data}`;
  if (part.type === 'image') return { type: 'image_url', image_url: { url } };
  return { type: 'file', file: { filename: part.name ?? 'file', file_data: url } };
}
