import type { ChatRequest, Message as WireMessage } from 'ollama/browser';
import type { ModelRules } from '../../config/settings/providers.js';
import {
  type AssistantMessage,
  type ContentPart,
  type Message,
  textOf,
  toolCallsOf,
} from '../../protocol/messages.js';
import type { ModelRequest } from '../../protocol/model.js';
import { bodyUnder, type CallRules, nearestEffort } from '../call-rules.js';
import { joinedByRole } from '../joined-messages.js';
import { leftOut, sourceOf } from '../part-source.js';
import { wireCallId, wireName } from '../tool-calls.js';
import { wireTools } from '../tool-schema.js';
import { withResultsGathered } from '../unnamed-calls.js';

/** The SDK's type for a tool's parameters is narrower than the JSON Schema that the server takes. */
type Body = Omit<ChatRequest, 'tools'> & { tools?: object[] };

export function chatRequest(request: ModelRequest, provider: string, rules: CallRules): object {
  const { model, system, responseSchema } = request;
  // Ollama cannot forbid the use of a tool, so withheld ones are not declared.
  const tools = wireTools(request.tools, 'ollama', rules.warn).map(({ name, description, schema }) => ({
    type: 'function',
    function: { name, description, parameters: schema },
  }));
  const options = {
    // Without it the server keeps to a small window, and drops the front of a longer prompt without a word.
    num_ctx: request.contextTokens,
    num_predict: request.maxOutputTokens,
    temperature: request.temperature,
  };
  // A format constrains every token, which leaves the model no way to call a tool.
  const enforced = rules.structuredOutput ?? tools.length === 0;
  const body: Body = {
    model,
    messages: [
      ...(system ? [{ role: 'system', content: system }] : []),
      ...wireMessages(request.messages, provider, rules),
    ],
    ...(tools.length > 0 && { tools }),
    ...(enforced && responseSchema && { format: responseSchema }),
    options,
  };
  const omit = rules.omit?.flatMap((path) => [path, `options.${path}`]);
  return bodyUnder({ ...rules, omit }, body, thinkFor(request, rules));
}

/** Only some models have levels. For the rest, thinking is on or off. */
function thinkFor(request: ModelRequest, rules: CallRules): Pick<Body, 'think'> {
  const level = nearestEffort(request, rules, ['low', 'medium', 'high']);
  if (!level) return {};
  return { think: rules.facts.efforts ? level : request.effort !== 'none' };
}

function wireMessages(messages: readonly Message[], provider: string, rules: ModelRules): WireMessage[] {
  return withResultsGathered(joinedByRole(messages)).flatMap((turn): WireMessage[] => {
    if (Array.isArray(turn)) {
      const results = turn.map(({ name, callId, content, isError }) => {
        const { text, images } = flattened(content, rules);
        const message = { role: 'tool', tool_name: wireName(name), tool_call_id: wireCallId(callId) };
        return { message: { ...message, content: isError ? `Error: ${text}` : text }, images };
      });
      // Many models' templates show images only in the user's messages.
      const attachments = results.flatMap(({ message, images }) =>
        images ? { role: 'user', content: `From the result of ${message.tool_name}:`, images } : [],
      );
      return [...results.map(({ message }) => message), ...attachments];
    }
    if (turn.role === 'assistant') return [assistantMessage(turn, provider, rules)];
    const { text, images } = flattened(turn.content, rules);
    return [{ role: 'user', content: text, images }];
  });
}

function assistantMessage(message: AssistantMessage, provider: string, rules: ModelRules): WireMessage {
  const replayed = message.origin?.provider === provider && rules.replayReasoning !== false;
  const thinking = message.content.map((part) => (part.type === 'reasoning' ? part.text : '')).join('');
  const calls = toolCallsOf(message).map(({ id, name, input }, index) => ({
    id: wireCallId(id),
    function: { index, name: wireName(name), arguments: input },
  }));
  return {
    role: 'assistant',
    content: textOf(message),
    ...(replayed && thinking && { thinking }),
    ...(calls.length > 0 && { tool_calls: calls }),
  };
}

/** A message is one text and a list of images, as bytes. */
function flattened(content: readonly ContentPart[], rules: ModelRules): { text: string; images?: string[] } {
  const images: string[] = [];
  const texts = content.flatMap((part) => {
    if (part.type === 'text') return part.text;
    const source = sourceOf(part);
    if (source.kind === 'url') return leftOut(part, `this model cannot fetch ${source.url}`);
    if (source.kind === 'text') {
      const name = part.type === 'file' && part.name;
      return `${name ? `File ${name}` : 'A file'}:\n${source.text}`;
    }
    if (part.type === 'file' && !source.mimeType.startsWith('image/')) {
      return leftOut(part, `this model cannot read ${source.mimeType}`);
    }
    if (rules.vision === false) return leftOut(part, 'this model cannot see images');
    images.push(source.data);
    return [];
  });
  return { text: texts.join('\n'), ...(images.length > 0 && { images }) };
}
