import { type AssistantMessage, type Message, toolCallsOf } from '../../protocol/messages.js';
import type { ModelRequest } from '../../protocol/model.js';
import type { ModelRules } from '../../protocol/settings/providers.js';
import { leftOut } from '../part-source.js';
import { withRules } from '../ruled-body.js';
import { wireCallId, wireName, wireSchema } from '../tool-calls.js';
import { type WirePart, wirePart } from './chat-content.js';
import { replayedReasoning } from './chat-reasoning.js';
import type { Server } from './presets.js';

const MAX_CALL_ID_LENGTH = 40;
const GEMINI = 'https://generativelanguage.googleapis.com/';
/** Gemini refuses a turn whose first call is unsigned. This is its stand-in for history that it did not write. */
const NEVER_SIGNED = { extra_content: { google: { thought_signature: 'skip_thought_signature_validator' } } };

/** The body of a chat completion. It holds no sampling value that the user did not set. */
export function chatRequest(
  request: ModelRequest,
  server: Server,
  rules: ModelRules,
  streaming: boolean,
): Record<string, unknown> {
  const system = request.system ? [{ role: 'system', content: request.system }] : [];
  const tools = request.tools.map((tool) => ({
    type: 'function',
    function: { name: wireName(tool.name), description: tool.description, parameters: wireSchema(tool) },
  }));
  const body = {
    model: request.model,
    messages: [...system, ...wireMessages(request, server, rules)],
    tools: tools.length > 0 ? tools : undefined,
    [rules.maxTokensParameter ?? 'max_completion_tokens']: request.maxOutputTokens,
    temperature: request.temperature,
    response_format: rules.structuredOutput === false ? undefined : responseFormat(request),
    stream_options: streaming ? { include_usage: true } : undefined,
  };
  return { ...withRules(body, rules), stream: streaming };
}

/** The API takes only an object at the root. Any other shape is left to the prompt. */
function responseFormat({ responseSchema: schema }: ModelRequest) {
  if (schema?.type !== 'object' || schema.anyOf || schema.oneOf || schema.allOf) return undefined;
  return {
    type: 'json_schema',
    json_schema: { name: 'answer', schema: { properties: {}, ...schema }, strict: false },
  };
}

function wireMessages({ messages, model }: ModelRequest, server: Server, rules: ModelRules): object[] {
  const senses = { vision: rules.vision !== false, files: !server.preset.refusesFiles };
  const sent: object[] = [];
  const attachments: WirePart[] = [];
  let idOf = wireCallId;
  for (const [index, message] of messages.entries()) {
    if (message.role === 'assistant') {
      const { origin } = message;
      idOf = origin?.provider === server.id && origin.model === model ? ownCallId : wireCallId;
      sent.push(...assistantMessage(message, idOf, model, server, rules));
      continue;
    }
    const parts = message.content.map((part) => wirePart(part, senses));
    const media = parts.filter(({ type }) => type !== 'text');
    const texts = parts.flatMap((part) => (part.type === 'text' ? part.text : []));
    if (message.role === 'user') {
      sent.push({ role: 'user', content: media.length > 0 ? parts : texts.join('\n') });
      continue;
    }
    // A tool message holds only text, and nothing may come between a turn's results.
    const id = idOf(message.callId);
    if (media.length > 0) {
      texts.push('[The attachments of this result follow in the next user message.]');
      attachments.push(
        { type: 'text', text: `Attachments of the result of ${wireName(message.name)} (${id}):` },
        ...media,
      );
    }
    sent.push({ role: 'tool', tool_call_id: id, content: texts.join('\n') });
    if (attachments.length > 0 && !isResult(messages[index + 1]))
      sent.push({ role: 'user', content: attachments.splice(0) });
  }
  return sent;
}

const isResult = (message: Message | undefined) => message?.role === 'tool';

/** Some models read meaning in their own ids, such as Kimi in `functions.search:0`. */
const ownCallId = (id: string) => (id.length <= MAX_CALL_ID_LENGTH ? id : wireCallId(id));

function assistantMessage(
  message: AssistantMessage,
  idOf: (id: string) => string,
  model: string,
  server: Server,
  rules: ModelRules,
): object[] {
  const isOwn = message.origin?.provider === server.id;
  const standIn = !isOwn && server.baseURL?.startsWith(GEMINI) ? NEVER_SIGNED : undefined;
  const calls = toolCallsOf(message).map(({ id, name, input, providerMetadata }, index) => ({
    ...(isOwn ? providerMetadata : index === 0 && standIn),
    id: idOf(id),
    type: 'function',
    function: { name: wireName(name), arguments: JSON.stringify(input) },
  }));
  let text = '';
  for (const part of message.content) {
    if (part.type === 'text') text += part.text;
    if (part.type === 'image' || part.type === 'file') text += leftOut(part, 'it was generated earlier');
  }
  // Strict servers refuse a message with nothing in it.
  if (!text && calls.length === 0) return [];
  return [
    {
      role: 'assistant',
      content: text || null,
      tool_calls: calls.length > 0 ? calls : undefined,
      ...replayedReasoning(message, { provider: server.id, model, text }, rules),
    },
  ];
}
