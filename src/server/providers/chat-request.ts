import { z } from 'zod';
import { GanglionError } from '../../protocol/errors.js';
import { type ContentPart, type Message, textOf } from '../../protocol/messages.js';
import type { ExecutionContext, InputEnvelope } from '../../protocol/request.js';
import { callOptions } from '../../protocol/routes.js';
import { boundedList, jsonObject, parseOrThrow } from '../../protocol/validation.js';

const MAX_MESSAGES = 10_000;
const MAX_PARTS = 1_000;
const MAX_NAME_LENGTH = 1_000;
const MAX_URL_LENGTH = 8_000;
const DATA_URL = /^data:([^;,]{1,256})(?:;[^,]{0,1000})?;base64,/;

function sourceOf(url: string) {
  const found = DATA_URL.exec(url);
  return found ? { mimeType: found[1], data: url.slice(found[0].length) } : { url };
}

const partSchema = z
  .discriminatedUnion('type', [
    z.object({ type: z.literal('text'), text: z.string() }),
    z.object({ type: z.literal('refusal'), refusal: z.string() }),
    z.object({
      type: z.literal('image_url'),
      image_url: z.object({
        url: z
          .string()
          .refine(
            (url) => (/^https?:\/\//i.test(url) && url.length <= MAX_URL_LENGTH) || DATA_URL.test(url),
            `must be an http(s) URL of at most ${MAX_URL_LENGTH} characters, or a base64 data URL`,
          ),
      }),
    }),
    z.object({
      type: z.literal('file'),
      file: z.object({
        filename: z.string().max(MAX_NAME_LENGTH).optional(),
        file_data: z.string().regex(DATA_URL, 'must be a base64 data URL'),
      }),
    }),
  ])
  .transform((part): ContentPart => {
    if (part.type === 'image_url') return { type: 'image', ...sourceOf(part.image_url.url) };
    if (part.type === 'file')
      return { type: 'file', name: part.file.filename, ...sourceOf(part.file.file_data) };
    return part.type === 'text' ? part : { type: 'text', text: part.refusal };
  });

const asParts = (content: unknown) =>
  content && typeof content === 'string' ? [{ type: 'text', text: content }] : content || [];

const bodySchema = z.object({
  messages: boundedList(
    z.object({
      role: z.enum(['system', 'developer', 'user', 'assistant']),
      content: z.preprocess(asParts, z.array(partSchema).max(MAX_PARTS)).default([]),
    }),
    MAX_MESSAGES,
  ),
  n: z.literal(1).nullish(),
  // Clients send levels of their own, which are passed over as sampling settings are.
  reasoning_effort: callOptions.effort.catch(undefined),
  stream_options: z.object({ include_usage: z.boolean().nullish() }).nullish(),
  response_format: z
    .object({
      type: z.enum(['text', 'json_object', 'json_schema']),
      json_schema: z.object({ schema: jsonObject.optional() }).optional(),
    })
    .nullish(),
});

export interface ChatRequest {
  input: InputEnvelope;
  given: Pick<ExecutionContext, 'history' | 'instructions' | 'outputSchema' | 'effort'>;
  includesUsage: boolean;
}

/** An OpenAI chat request, as a request to the engine. Nothing in it grants a right. */
export function readChatRequest(body: object): ChatRequest {
  const {
    messages,
    reasoning_effort: effort,
    stream_options,
    response_format: format,
  } = parseOrThrow(bodySchema, body, 'INVALID_INPUT', 'chat request');
  const turns = messages.flatMap(({ role, content }): Message[] =>
    role === 'user' || role === 'assistant' ? [{ role, content }] : [],
  );
  const last = turns.pop();
  if (last?.role !== 'user')
    throw new GanglionError('INVALID_INPUT', 'messages must end with a message whose role is "user".');
  const system = messages.filter(({ role }) => role === 'system' || role === 'developer');
  return {
    input: {
      content: last.content.every(({ type }) => type === 'text')
        ? last.content.map((part) => textOf({ content: [part] })).join('\n')
        : last.content,
    },
    given: {
      effort,
      history: turns.filter(({ content }) => content.length > 0),
      instructions: system.map(textOf).join('\n\n') || undefined,
      outputSchema:
        format && format.type !== 'text' ? (format.json_schema?.schema ?? { type: 'object' }) : undefined,
    },
    includesUsage: stream_options?.include_usage === true,
  };
}
