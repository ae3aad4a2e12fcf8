/**
 * Matches requests against recordings of format 1. The engine has since moved triggered rules and memories
 * into notes, kept corrections in the history, joined neighbouring messages and changed the tools on offer.
 * So only what the engine did not write is compared: what the user and the tools said.
 */
import type { EngineConfig } from '../config/config.js';
import { isRecord } from '../protocol/validation.js';
import { valueAt } from '../providers/plugin/fields.js';
import { CONVERSATION_FIELDS, differenceOf, isSameText, type MatchMode, SYSTEM_ROLES } from './match.js';

const SYSTEM_FIELDS = ['system', 'instructions', 'systemInstruction'];
/** The model's own messages come from the recording. These roles and item types mark them. */
const OF_THE_MODEL: unknown[] = ['assistant', 'model', 'function_call', 'reasoning'];
/** Keys that frame a part, and hold nothing that was said. */
const FRAMING = /^(role|type|cache_control|detail|(\w+_)?id)$/;
const NOTE = /<application-note>\n(.*?)\n<\/application-note>/gs;
const RECALLED = /\[Recalled from earlier conversations\..*\](\n".*")+/g;
/** A request to correct an answer, unless it is what the call is for. */
const EARLIER_CORRECTION =
  /That reply cannot be used: .*? Send the corrected JSON and nothing else\.(?=\s*\S)/gs;

/** The engine that made these recordings gave every model this window. */
const WINDOW = 128_000;

/** Settings under which the engine makes the calls that it made then, when it repaired no refusal. */
export function withFormat1Defaults({ memory, models, ...config }: EngineConfig): EngineConfig {
  return {
    ...config,
    memory: { ...memory, contextTokenLimit: memory?.contextTokenLimit ?? WINDOW },
    models: { ...models, maxResends: 0 },
  };
}

/** As `differenceOf`. With `request`, the recorded system prompt must still be sent, in the system prompt or in notes. */
export function differenceFromFormat1(recorded: unknown, sent: unknown, mode: MatchMode): string | undefined {
  if (mode === 'order' || !isChat(recorded)) return differenceOf(recorded, sent, mode);
  const [was, is] = [recorded, sent].map((body) => ({
    model: valueAt(body, 'model'),
    conversation: saidIn(body),
  }));
  return (
    differenceOf(was, is, 'request') ?? (mode === 'request' ? lostInstruction(recorded, sent) : undefined)
  );
}

function isChat(body: unknown): boolean {
  return messagesIn(body).some((message) => valueAt(message, 'role') !== undefined);
}

function messagesIn(body: unknown): unknown[] {
  return CONVERSATION_FIELDS.flatMap((field) => valueAt(body, field) ?? []);
}

const isSystem = (message: unknown) => SYSTEM_ROLES.includes(valueAt(message, 'role'));

function saidIn(body: unknown): string {
  const isOfModel = (message: unknown) =>
    OF_THE_MODEL.includes(valueAt(message, 'role') ?? valueAt(message, 'type'));
  const said = textsIn(messagesIn(body).filter((message) => !isSystem(message) && !isOfModel(message)));
  return [NOTE, RECALLED, EARLIER_CORRECTION]
    .reduce((text, added) => text.replace(added, ''), said.join('\n'))
    .replace(/\n+/g, '\n')
    .trim();
}

function lostInstruction(recorded: unknown, sent: unknown): string | undefined {
  const notes = [...textsIn(messagesIn(sent)).join('\n').matchAll(NOTE)].map(([, note = '']) => note);
  const kept = paragraphsOf([...systemIn(sent), ...notes]);
  const lost = paragraphsOf(systemIn(recorded)).find((was) => !kept.some((is) => isSameText(was, is)));
  return lost && `the system prompt lacks ${JSON.stringify(lost)}`;
}

function systemIn(body: unknown): string[] {
  return textsIn([
    ...SYSTEM_FIELDS.map((field) => valueAt(body, field)),
    ...messagesIn(body).filter(isSystem),
  ]);
}

/** Headings are left out, since a note has its own. */
function paragraphsOf(texts: string[]): string[] {
  return texts.flatMap((text) => text.split('\n\n')).filter((paragraph) => !/^(# .*)?$/.test(paragraph));
}

/** Every value in a part of a request, as text. The order of an object's keys does not matter. */
function textsIn(value: unknown): string[] {
  if (Array.isArray(value)) return value.flatMap(textsIn);
  if (!isRecord(value)) return value === undefined || value === null ? [] : [String(value)];
  return Object.keys(value)
    .filter((key) => !FRAMING.test(key))
    .sort()
    .flatMap((key) => textsIn(value[key]));
}
