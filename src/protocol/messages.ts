/// <reference lib="es2024.string" />
import { z } from 'zod';
import { jsonObject } from './validation.js';

/** Whatever a provider needs back unchanged, such as a signature. Only its own adapter reads it. */
const providerMetadata = jsonObject.optional();

/** Providers refuse half a character, and one in the history would fail every later turn of the session. */
export function wellFormed(text: string): string {
  return text.toWellFormed();
}

const textPart = z.object({
  type: z.literal('text'),
  text: z.string().overwrite(wellFormed),
  providerMetadata,
});

const source = {
  mimeType: z.string().optional(),
  /** The bytes, in base64. */
  data: z.string().optional(),
  url: z.string().optional(),
  providerMetadata,
};
const hasSource = (part: { data?: string; url?: string }) =>
  part.data !== undefined || part.url !== undefined;
const NO_SOURCE = 'needs "data" (base64) or "url"';

export const imagePart = z.object({ type: z.literal('image'), ...source }).refine(hasSource, NO_SOURCE);
export const filePart = z
  .object({ type: z.literal('file'), name: z.string().optional(), ...source })
  .refine(hasSource, NO_SOURCE);

const reasoningPart = z.object({ type: z.literal('reasoning'), text: z.string(), providerMetadata });

const toolCallPart = z.object({
  type: z.literal('tool-call'),
  id: z.string(),
  name: z.string(),
  input: jsonObject,
  /** Set when the arguments were cut off or not a JSON object. `input` is then empty and the call must not run. */
  malformed: z.string().optional(),
  providerMetadata,
});

export const contentPartSchema = z.discriminatedUnion('type', [textPart, imagePart, filePart]);

export const userMessageSchema = z.object({ role: z.literal('user'), content: z.array(contentPartSchema) });

export const assistantMessageSchema = z.object({
  role: z.literal('assistant'),
  content: z.array(
    z.discriminatedUnion('type', [textPart, imagePart, filePart, reasoningPart, toolCallPart]),
  ),
  /** Who wrote it. Reasoning and `providerMetadata` go back only to the same provider. */
  origin: z.object({ provider: z.string(), model: z.string() }).optional(),
});

export const toolMessageSchema = z.object({
  role: z.literal('tool'),
  callId: z.string(),
  name: z.string(),
  content: z.array(contentPartSchema),
  isError: z.boolean().optional(),
});

export const messageSchema = z.discriminatedUnion('role', [
  userMessageSchema,
  assistantMessageSchema,
  toolMessageSchema,
]);

export type ImagePart = z.output<typeof imagePart>;
export type FilePart = z.output<typeof filePart>;
export type ReasoningPart = z.output<typeof reasoningPart>;
export type ToolCallPart = z.output<typeof toolCallPart>;
/** What a user or a tool can send: text, an image or a file. */
export type ContentPart = z.output<typeof contentPartSchema>;
export type UserMessage = z.output<typeof userMessageSchema>;
export type AssistantMessage = z.output<typeof assistantMessageSchema>;
export type AssistantPart = AssistantMessage['content'][number];
export type ToolMessage = z.output<typeof toolMessageSchema>;
/** One entry of the canonical history, which each provider translates per request. */
export type Message = z.output<typeof messageSchema>;

export function userText(text: string): UserMessage {
  return { role: 'user', content: [{ type: 'text', text: wellFormed(text) }] };
}

/** The text parts of a message, joined. Reasoning is left out. */
export function textOf(message: Pick<Message, 'content'>): string {
  let text = '';
  for (const part of message.content) if (part.type === 'text') text += part.text;
  return text;
}

export function toolCallsOf(message: AssistantMessage): ToolCallPart[] {
  return message.content.filter((part) => part.type === 'tool-call');
}

export function toolError(call: ToolCallPart, text: string): ToolMessage {
  return { role: 'tool', callId: call.id, name: call.name, content: [{ type: 'text', text }], isError: true };
}
