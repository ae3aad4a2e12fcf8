import { createHash } from 'node:crypto';
import type { ToolCallPart } from '../protocol/messages.js';
import type { ToolSpec } from '../protocol/model.js';
import { isRecord } from '../protocol/validation.js';
import { jsonOrText } from './plugin/fields.js';

const PORTABLE_NAME = /^[A-Za-z_][\w-]{0,63}$/;
const PORTABLE_CALL_ID = /^[\w-]{1,40}$/;

const digest = (text: string, length: number) =>
  createHash('sha256').update(text).digest('hex').slice(0, length);

/** A tool's name on the wire: its own if every provider accepts that, else a stable alias. */
export function wireName(name: string): string {
  if (PORTABLE_NAME.test(name)) return name;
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
  const name = tools.find((tool) => wireName(tool.name) === raw.name)?.name ?? raw.name;
  const call = { type: 'tool-call', id: raw.id, name } as const;
  const input = raw.json.trim() === '' && !cutOff ? {} : parseObject(raw.json);
  if (input) return { ...call, input };
  const malformed = cutOff ? 'were cut off by the output limit' : 'were cut off, or are not a JSON object';
  return { ...call, input: {}, malformed };
}

function parseObject(json: string): Record<string, unknown> | undefined {
  // Groq and Cohere send null for a tool that takes nothing.
  const value = jsonOrText(json) ?? {};
  return isRecord(value) && !Array.isArray(value) ? value : undefined;
}
