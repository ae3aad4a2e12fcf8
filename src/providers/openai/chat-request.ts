import { type AssistantMessage, type Message, toolCallsOf } from '../../protocol/messages.js';
import type { ModelRequest } from '../../protocol/model.js';
import type { ModelRules } from '../../protocol/settings/providers.js';
import { leftOut } from '../part-source.js';
import { valueAt } from '../plugin/fields.js';
import { withRules } from '../ruled-body.js';
import { nineCharacterId, wireCallId, wireName } from '../tool-calls.js';
import { wireSchema } from '../tool-schema.js';
import { answerFormat } from './answer-format.js';
import { type WirePart, wirePart } from './chat-content.js';
import { replayedReasoning } from './chat-reasoning.js';
import type { Server } from './presets.js';

const MAX_CALL_ID_LENGTH = 40;
const MISTRAL = /^https:\/\/\w+\.mistral\.ai\//;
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
  const format = answerFormat(request, rules);
  const body = {
    model: request.model,
    messages: [...system, ...wireMessages(request, server, rules)],
    tools: tools.length > 0 ? tools : undefined,
    [rules.maxTokensParameter ?? 'max_completion_tokens']: request.maxOutputTokens,
    temperature: request.temperature,
    response_format: format && { type: 'json_schema', json_schema: format },
    stream_options: streaming ? { include_usage: true } : undefined,
  };
  return { ...withRules(body, rules), stream: streaming };
}

function wireMessages({ messages, model }: ModelRequest, server: Server, rules: ModelRules): object[] {
  const senses = { vision: rules.vision !== false, files: !server.preset.refusesFiles };
  const sent: object[] = [];
  const attachments: WirePart[] = [];
  const isMistral = MISTRAL.test(server.baseURL ?? '');
  const foreignCallId = isMistral ? nineCharacterId : wireCallId;
  let idOf = foreignCallId;
  for (const [index, message] of messages.entries()) {
    if (message.role === 'assistant') {
      const { origin } = message;
      const isOwn = origin?.provider === server.id && origin.model === model;
      idOf = isOwn && !isMistral ? ownCallId : foreignCallId;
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
  return isMistral ? sent.flatMap(withBridge) : sent;
}

/** Mistral refuses a user's message straight after a result, as when a run was cancelled or a tool gave an image. */
function withBridge(message: object, index: number, all: object[]): object[] {
  const isAbrupt = valueAt(message, 'role') === 'user' && valueAt(all[index - 1], 'role') === 'tool';
  return isAbrupt ? [{ role: 'assistant', content: 'Noted.' }, message] : [message];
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
