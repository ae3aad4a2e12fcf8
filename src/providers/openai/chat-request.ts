import type OpenAI from 'openai';
import type { ModelRules } from '../../config/settings/providers.js';
import { type AssistantMessage, toolCallsOf } from '../../protocol/messages.js';
import type { ModelRequest } from '../../protocol/model.js';
import { bodyUnder, type CallRules, declaredTools } from '../call-rules.js';
import { ALTERNATING, joinedByRole } from '../joined-messages.js';
import { leftOut } from '../part-source.js';
import { nineCharacterId, wireCallId, wireName } from '../tool-calls.js';
import { wireTools } from '../tool-schema.js';
import { answerFormat } from './answer-format.js';
import { withCacheMarks } from './chat-cache.js';
import { type WirePart, wirePart } from './chat-content.js';
import { chatEffort, type EffortFields } from './chat-effort.js';
import { replayedReasoning } from './chat-reasoning.js';
import type { Server } from './presets.js';

type WireMessage = OpenAI.ChatCompletionMessageParam;

const MAX_CALL_ID_LENGTH = 40;
const MISTRAL = /^https:\/\/\w+\.mistral\.ai\//;
const GEMINI = 'https://generativelanguage.googleapis.com/';
/** Gemini refuses a turn whose first call is unsigned. This is its stand-in for history that it did not write. */
const NEVER_SIGNED = { extra_content: { google: { thought_signature: 'skip_thought_signature_validator' } } };

/** The body of a chat completion. It holds no sampling value that the user did not set. */
export function chatRequest(
  request: ModelRequest,
  server: Server,
  rules: CallRules,
  streaming: boolean,
): Record<string, unknown> {
  const system: WireMessage[] = request.system ? [{ role: 'system', content: request.system }] : [];
  const declared = declaredTools(request, rules, 'tool_choice');
  const tools = wireTools(declared.tools, 'openai', rules.warn).map(({ name, description, schema }) => ({
    type: 'function' as const,
    function: { name, description, parameters: schema },
  }));
  const format = answerFormat(request, rules, server.preset);
  const body: OpenAI.ChatCompletionCreateParams & EffortFields = {
    model: request.model,
    messages: withCacheMarks([...system, ...wireMessages(request, server, rules)], request, server),
    tools: tools.length > 0 ? tools : undefined,
    tool_choice: tools.length > 0 && declared.forbidden ? 'none' : undefined,
    [rules.maxTokensParameter ?? 'max_completion_tokens']: request.maxOutputTokens,
    temperature: request.temperature,
    response_format: format && { type: 'json_schema', json_schema: format },
    stream_options: streaming ? { include_usage: true } : undefined,
  };
  return { ...bodyUnder(rules, body, chatEffort(request, server.type, rules)), stream: streaming };
}

function wireMessages(request: ModelRequest, server: Server, rules: ModelRules): WireMessage[] {
  const { model } = request;
  const messages = joinedByRole(request.messages);
  const senses = { vision: rules.vision !== false, files: !server.preset.refusesFiles };
  const sent: WireMessage[] = [];
  const attachments: WirePart[] = [];
  const isMistral = MISTRAL.test(server.baseURL ?? '');
  const foreignCallId = isMistral ? nineCharacterId : wireCallId;
  let idOf = foreignCallId;
  for (const [index, message] of messages.entries()) {
    if (message.role === 'assistant') {
      const { origin } = message;
      const isOwn = origin?.provider === server.id && origin.model === model;
      idOf = isOwn && !isMistral ? ownCallId : foreignCallId;
      sent.push(assistantMessage(message, idOf, model, server, rules));
      continue;
    }
    const parts = message.content.map((part) => wirePart(part, senses));
    const media = parts.filter(({ type }) => type !== 'text');
    const texts = parts.flatMap((part) => (part.type === 'text' ? part.text : []));
    if (message.role === 'user') {
      const hasMedia = attachments.length + media.length > 0;
      sent.push({
        role: 'user',
        content: hasMedia ? [...attachments.splice(0), ...parts] : texts.join('\n'),
      });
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
    if (attachments.length > 0 && (messages[index + 1]?.role ?? 'assistant') === 'assistant')
      sent.push({ role: 'user', content: attachments.splice(0) });
  }
  return isMistral || server.type === 'vllm' || ALTERNATING.test(model) ? sent.flatMap(withBridge) : sent;
}

/** Mistral, and templates like its own, refuse a user's message straight after a result, as when a run was cancelled or a tool gave an image. */
function withBridge(message: WireMessage, index: number, all: WireMessage[]): WireMessage[] {
  const isAbrupt = message.role === 'user' && all[index - 1]?.role === 'tool';
  return isAbrupt ? [{ role: 'assistant', content: 'Noted.' }, message] : [message];
}

/** Some models read meaning in their own ids, such as Kimi in `functions.search:0`. */
const ownCallId = (id: string) => (id.length <= MAX_CALL_ID_LENGTH ? id : wireCallId(id));

function assistantMessage(
  message: AssistantMessage,
  idOf: (id: string) => string,
  model: string,
  server: Server,
  rules: ModelRules,
): WireMessage {
  const isOwn = message.origin?.provider === server.id;
  const standIn = !isOwn && server.baseURL?.startsWith(GEMINI) ? NEVER_SIGNED : undefined;
  const calls = toolCallsOf(message).map(({ id, name, input, providerMetadata }, index) => ({
    ...(isOwn ? providerMetadata : index === 0 && standIn),
    id: idOf(id),
    type: 'function' as const,
    function: { name: wireName(name), arguments: JSON.stringify(input) },
  }));
  let text = '';
  for (const part of message.content) {
    if (part.type === 'text') text += part.text;
    if (part.type === 'image' || part.type === 'file') text += leftOut(part, 'it was generated earlier');
  }
  return {
    role: 'assistant',
    content: text || null,
    tool_calls: calls.length > 0 ? calls : undefined,
    ...replayedReasoning(message, { provider: server.id, model, text }, rules),
  };
}
