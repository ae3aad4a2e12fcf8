/** Applies repairs to messages and prompts. The originals stay in the journal. */

import { createHash } from 'node:crypto';
import { digestOf } from '../durable/keys.js';
import type { AssistantMessage, AssistantPart, ContentPart, Message } from '../protocol/messages.js';
import type { Prompt, ToolSpec } from '../protocol/model.js';
import type { Repair, RouteRepair } from '../protocol/repairs.js';
import { leftOut } from '../providers/part-source.js';

/** A session keeps this many lessons about models. The oldest go first. */
const MAX_ROUTE_REPAIRS = 100;
const REASON = 'the model refused it';
const TEXT_LEFT_OUT = `[A text is left out: ${REASON}.]`;

/** Parts and messages never change, so each is hashed once. */
const digests = new WeakMap<object, string>();

function digest(of: object, identity: () => unknown): string {
  const known =
    digests.get(of) ??
    createHash('sha256').update(JSON.stringify(identity())).digest('base64url').slice(0, 16);
  digests.set(of, known);
  return known;
}

/** Names a part by its content, and a result also by its call. It is the same after a restart. */
export function partDigest(part: AssistantPart, message: Message): string {
  const own = digest(part, () => {
    if (part.type === 'tool-call') return [part.id, part.input];
    return 'text' in part ? part.text : (part.data ?? part.url);
  });
  return message.role === 'tool' && part.type === 'text' ? `${own} ${message.callId}` : own;
}

/** Names a reply by what only its provider can read. A reply that has none of that has no digest. */
export function reasoningDigest(message: Message): string | undefined {
  if (message.role !== 'assistant') return undefined;
  const sealed = message.content.filter((part) => part.type === 'reasoning' || part.providerMetadata);
  if (sealed.length === 0) return undefined;
  return digest(message, () =>
    sealed.map((part) => [part.type === 'reasoning' && part.text, part.providerMetadata]),
  );
}

export function schemaDigest({ inputSchema }: ToolSpec): string {
  return digest(inputSchema, () => inputSchema);
}

/** Whether a note could stand in for this part, and has not done so yet. */
export function isReplaceable(part: AssistantPart): boolean {
  if (part.type === 'tool-call') return Object.keys(part.input).length > 0;
  return part.type === 'text' ? !part.text.endsWith(`${REASON}.]`) : part.type !== 'reasoning';
}

/** A message that no repair touches is returned as it is. */
export function repairMessages(messages: readonly Message[], repairs: readonly Repair[]): Message[] {
  const named = (kind: 'parts' | 'reasoning') =>
    new Set(repairs.flatMap((repair) => (repair.kind === kind ? repair.digests : [])));
  const [parts, replies] = [named('parts'), named('reasoning')];
  if (parts.size + replies.size === 0) return [...messages];
  return messages.flatMap((message): Message | Message[] => {
    const isRefused = (part: AssistantPart) => parts.size > 0 && parts.has(partDigest(part, message));
    if (message.role !== 'assistant') {
      const content = message.content.map((part) => (isRefused(part) ? standIn(part) : part));
      return message.content.some(isRefused) ? { ...message, content } : message;
    }
    // What a provider has signed would no longer match a reply that was changed.
    const isChanged = message.content.some(isRefused) || replies.has(reasoningDigest(message) ?? '');
    return isChanged ? unsealed(message, isRefused) : message;
  });
}

function standIn(part: ContentPart): ContentPart {
  return { type: 'text', text: part.type === 'text' ? TEXT_LEFT_OUT : leftOut(part, REASON) };
}

/** With no origin, an adapter treats the reply as another provider's, which needs no signature. */
function unsealed(
  message: AssistantMessage,
  isRefused: (part: AssistantPart) => boolean,
): AssistantMessage[] {
  const content = message.content.flatMap((given): AssistantPart | [] => {
    if (given.type === 'reasoning') return [];
    const { providerMetadata: _, ...part } = given;
    if (!isRefused(given)) return part;
    return part.type === 'tool-call' ? { ...part, input: {} } : standIn(part);
  });
  return content.length > 0 ? [{ role: 'assistant', content }] : [];
}

/** The fields of a prompt that a model can do without. */
export const OPTIONAL_FIELDS = ['temperature', 'effort', 'maxOutputTokens', 'responseSchema'] as const;

/** A model may take one effort or output schema and refuse another, so a lesson about those names the value. */
export function valueDigest(prompt: Prompt, name: string): string | undefined {
  return name === 'effort' || name === 'responseSchema' ? digestOf(prompt[name] ?? null) : undefined;
}

/** Applies what is known of one model to a prompt's tools and parameters. */
export function repairSettings(given: Prompt, repairs: readonly Repair[]): Prompt {
  const prompt = { ...given };
  const mapTools = (change: (tool: ToolSpec) => ToolSpec | []) => {
    prompt.tools = prompt.tools.flatMap(change);
    prompt.withheldTools &&= prompt.withheldTools.flatMap(change);
  };
  for (const repair of repairs) {
    if (repair.kind === 'output-limit') {
      prompt.maxOutputTokens = Math.min(repair.tokens, prompt.maxOutputTokens ?? repair.tokens);
    } else if (repair.kind === 'parameter') {
      const field = OPTIONAL_FIELDS.find((name) => name === repair.name);
      if (repair.digest !== undefined && repair.digest !== valueDigest(given, repair.name)) continue;
      if (field) prompt[field] = undefined;
      prompt.omit = [...(prompt.omit ?? []), repair.name];
    } else if (repair.kind === 'tool') {
      mapTools((tool) => (tool.name === repair.name && schemaDigest(tool) === repair.digest ? [] : tool));
    }
  }
  if (repairs.some(({ kind }) => kind === 'schemas')) mapTools(loosened);
  return prompt;
}

/** The gate still checks each call against the real schema. */
function loosened({ name, description, inputSchema }: ToolSpec): ToolSpec {
  return {
    name,
    description: `${description}\nIts arguments must match this JSON Schema: ${JSON.stringify(inputSchema)}`,
    inputSchema: { type: 'object', properties: {}, additionalProperties: true },
  };
}

/** Adds the lessons among `repairs` to those known. Each replaces an earlier one about the same thing. */
export function withLessons(known: readonly RouteRepair[], repairs: readonly Repair[]): RouteRepair[] {
  const lessons = [...known, ...repairs.filter((repair) => 'route' in repair)];
  const bySubject = new Map(
    lessons.map((lesson) => [
      JSON.stringify([lesson.route, lesson.kind, 'name' in lesson && [lesson.name, lesson.digest]]),
      lesson,
    ]),
  );
  return [...bySubject.values()].slice(-MAX_ROUTE_REPAIRS);
}
