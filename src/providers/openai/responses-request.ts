import type OpenAI from 'openai';
import { z } from 'zod';
import type { ModelRules } from '../../config/settings/providers.js';
import { EFFORTS } from '../../protocol/efforts.js';
import type { AssistantMessage, ContentPart, Message, ReasoningPart } from '../../protocol/messages.js';
import type { ModelRequest } from '../../protocol/model.js';
import { bodyUnder, type CallRules, declaredTools, nearestEffort } from '../call-rules.js';
import { joinedByRole } from '../joined-messages.js';
import { COMMON_IMAGE_TYPES, leftOut, sourceOf } from '../part-source.js';
import { wireCallId, wireName } from '../tool-calls.js';
import { wireTools } from '../tool-schema.js';
import { answerFormat } from './answer-format.js';
import type { Server } from './presets.js';

type Item = OpenAI.Responses.ResponseInputItem;
type Content = OpenAI.Responses.ResponseInputContent;

const NOT_A_DOCUMENT = /^(audio|video)\/|^application\/(octet-stream|zip|gzip|x-tar)$/;

const phaseSchema = z.enum(['commentary', 'final_answer']).optional().catch(undefined);
const sealedReasoningSchema = z.object({
  id: z.string(),
  encrypted: z.string(),
  summary: z.array(z.string()),
});

/** The body of a request that leaves nothing with the provider: the whole history goes every time. */
export function responsesRequest(
  request: ModelRequest,
  server: Server,
  given: CallRules,
  streaming: boolean,
): Record<string, unknown> {
  // A model that does not reason refuses to be asked for sealed reasoning, or to be given any.
  const rules = { ...given, replayReasoning: given.replayReasoning ?? given.facts.efforts?.length !== 0 };
  const declared = declaredTools(request, rules, 'tool_choice');
  const tools = wireTools(declared.tools, 'openai', rules.warn).map(({ name, description, schema }) => ({
    type: 'function' as const,
    name,
    description,
    parameters: schema,
    // This API is strict unless told otherwise, which makes every optional argument required.
    strict: false,
  }));
  const format = answerFormat(request, rules, server.preset);
  const effort = nearestEffort(request, rules, EFFORTS);
  const body: OpenAI.Responses.ResponseCreateParams = {
    model: request.model,
    instructions: request.system || undefined,
    input: joinedByRole(request.messages).flatMap((message) => itemsOf(message, server.id, rules)),
    tools: tools.length > 0 ? tools : undefined,
    tool_choice: tools.length > 0 && declared.forbidden ? 'none' : undefined,
    max_output_tokens: request.maxOutputTokens,
    temperature: request.temperature,
    text: format && { format: { type: 'json_schema', ...format } },
    store: false,
    include: rules.replayReasoning ? ['reasoning.encrypted_content'] : undefined,
  };
  const moved = { ...rules, body: withEffortMoved(rules.body), options: withEffortMoved(rules.options) };
  return { ...bodyUnder(moved, body, effort && { reasoning: { effort } }), stream: streaming };
}

/** Settings written for chat completions keep their effort when the model is switched to this API. */
function withEffortMoved({
  reasoning_effort: effort,
  ...fields
}: Record<string, unknown> = {}): Record<string, unknown> {
  return effort === undefined ? fields : { reasoning: { effort }, ...fields };
}

function itemsOf(message: Message, provider: string, rules: ModelRules): Item[] {
  if (message.role === 'assistant')
    return assistantItems(message, message.origin?.provider === provider, rules);
  const parts = message.content.map((part) => contentOf(part, rules));
  if (message.role === 'user') return parts.length > 0 ? [{ role: 'user', content: parts }] : [];
  const texts = parts.flatMap((part) => (part.type === 'input_text' ? part.text : []));
  const output = texts.length === parts.length ? texts.join('\n') : parts;
  return [{ type: 'function_call_output', call_id: wireCallId(message.callId), output }];
}

/** Messages and calls go without their item ids, which the API would try to look up. */
function assistantItems({ content }: AssistantMessage, isOwn: boolean, rules: ModelRules): Item[] {
  const items = content.flatMap((part): Item[] => {
    switch (part.type) {
      case 'reasoning':
        return isOwn && rules.replayReasoning !== false ? reasoningItem(part) : [];
      case 'tool-call':
        return [
          {
            type: 'function_call',
            call_id: wireCallId(part.id),
            name: wireName(part.name),
            arguments: JSON.stringify(part.input),
          },
        ];
      case 'text': {
        const phase = isOwn ? phaseSchema.parse(part.providerMetadata?.phase) : undefined;
        return part.text ? [{ role: 'assistant', content: part.text, phase }] : [];
      }
      default:
        return [{ role: 'assistant', content: leftOut(part, 'it was generated earlier') }];
    }
  });
  // Reasoning that led to nothing, as when the output limit ended it, is refused.
  return items.slice(0, items.findLastIndex(({ type }) => type !== 'reasoning') + 1);
}

function reasoningItem({ providerMetadata }: ReasoningPart): Item[] {
  const sealed = sealedReasoningSchema.safeParse(providerMetadata).data;
  if (!sealed) return [];
  const summary = sealed.summary.map((text) => ({ type: 'summary_text' as const, text }));
  return [{ type: 'reasoning', id: sealed.id, encrypted_content: sealed.encrypted, summary }];
}

/** What the API would refuse becomes a note: once in the history, it would fail every later request too. */
function contentOf(part: ContentPart, { vision }: ModelRules): Content {
  if (part.type === 'text') return { type: 'input_text', text: part.text };
  const source = sourceOf(part);
  if (source.kind === 'text') {
    const name = part.type === 'file' && part.name ? `File ${part.name}:\n` : '';
    return { type: 'input_text', text: name + source.text };
  }
  const note = (reason: string): Content => ({ type: 'input_text', text: leftOut(part, reason) });
  const url = source.kind === 'url' ? source.url : `data:${source.mimeType};base64,${source.data}`;
  if (part.type === 'image' || source.mimeType.startsWith('image/')) {
    if (vision === false) return note('this model cannot see images');
    if (source.kind === 'bytes' && !COMMON_IMAGE_TYPES.some((type) => type === source.mimeType))
      return note(`this model cannot read ${source.mimeType}`);
    return { type: 'input_image', image_url: url, detail: 'auto' };
  }
  if (source.kind === 'url') return { type: 'input_file', file_url: url };
  if (NOT_A_DOCUMENT.test(source.mimeType)) return note(`this model cannot read ${source.mimeType}`);
  const filename = part.name ?? (source.mimeType === 'application/pdf' ? 'file.pdf' : 'file');
  return { type: 'input_file', filename, file_data: url };
}
