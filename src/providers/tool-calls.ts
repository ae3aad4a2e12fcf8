import { createHash } from 'node:crypto';
import { holdsUnsafeInteger, UNSAFE_INTEGER } from '../protocol/exact-numbers.js';
import { MAX_JSON_DEPTH, sizeOf } from '../protocol/json-limits.js';
import type { ToolCallPart } from '../protocol/messages.js';
import type { ToolSpec } from '../protocol/model.js';
import { listOf } from '../protocol/schemas/walk.js';
import { isRecord } from '../protocol/validation.js';
import { jsonOrText } from './plugin/fields.js';

const PORTABLE_NAME = /^[A-Za-z_][\w-]{0,63}$/;
const PORTABLE_KEY = /^[\w.-]{1,64}$/;
const ALIASED_KEY = /_[\da-f]{8}"\s*:/;
const PORTABLE_CALL_ID = /^[\w-]{1,40}$/;

const digest = (text: string, length: number) =>
  createHash('sha256').update(text).digest('hex').slice(0, length);

/** A tool's name on the wire: its own if every provider accepts that, else a stable alias. */
export function wireName(name: string): string {
  return PORTABLE_NAME.test(name) ? name : aliasOf(name);
}

/** A property's name for a provider that restricts them: its own, or a stable alias. */
export function wireKey(key: string): string {
  return PORTABLE_KEY.test(key) ? key : aliasOf(key);
}

function aliasOf(name: string): string {
  const readable = name.replace(/[^\w-]/g, '_').replace(/^(?=[\d-])/, '_');
  return `${readable.slice(0, 55)}_${digest(name, 8)}`;
}

/** A call's id on the wire. Stored history keeps the original. */
export function wireCallId(id: string): string {
  return PORTABLE_CALL_ID.test(id) ? id : `call_${digest(id, 24)}`;
}

/** Mistral takes nine letters or digits, and nothing else. */
export function nineCharacterId(id: string): string {
  return /^[A-Za-z\d]{9}$/.test(id) ? id : digest(id, 9);
}

/** Builds a call from what a model streamed. Arguments that do not parse are reported, never repaired. */
export function toolCallOf(
  raw: { id: string; name: string; json: string },
  tools: readonly ToolSpec[],
  cutOff: boolean,
): ToolCallPart {
  const tool = tools.find(({ name }) => wireName(name) === raw.name);
  const call = { type: 'tool-call', id: raw.id, name: tool?.name ?? raw.name } as const;
  const input = raw.json.trim() === '' && !cutOff ? {} : parseObject(raw.json);
  if (input && sizeOf(input, Number.POSITIVE_INFINITY).depth > MAX_JSON_DEPTH)
    return { ...call, input: {}, malformed: `nest more than ${MAX_JSON_DEPTH} levels deep` };
  if (input && holdsUnsafeInteger(raw.json)) return { ...call, input: {}, malformed: UNSAFE_INTEGER };
  if (input) return { ...call, input: tool && ALIASED_KEY.test(raw.json) ? withOwnKeys(input, tool) : input };
  const malformed = cutOff ? 'were cut off by the output limit' : 'were cut off, or are not a JSON object';
  return { ...call, input: {}, malformed };
}

function parseObject(json: string): Record<string, unknown> | undefined {
  // Groq and Cohere send null for a tool that takes nothing.
  const value = jsonOrText(json) ?? {};
  return isRecord(value) && !Array.isArray(value) ? value : undefined;
}

/** Turns the aliases of {@link wireKey} back into the names that the tool knows. */
function withOwnKeys(input: Record<string, unknown>, { inputSchema }: ToolSpec): Record<string, unknown> {
  const keys = new Map<string, string>();
  const note = (node: unknown): void => {
    if (!isRecord(node)) return;
    for (const key of [...Object.keys(node), ...listOf(node.required).map(String)])
      keys.set(wireKey(key), key);
    Object.values(node).forEach(note);
  };
  note(inputSchema);
  const restore = (object: Record<string, unknown>): Record<string, unknown> =>
    Object.fromEntries(Object.entries(object).map(([key, value]) => [keys.get(key) ?? key, within(value)]));
  const within = (value: unknown): unknown =>
    Array.isArray(value) ? value.map(within) : isRecord(value) ? restore(value) : value;
  return restore(input);
}
