import { GanglionError } from '../protocol/errors.js';
import { parseExactly } from '../protocol/exact-numbers.js';
import type { PlanStep } from '../protocol/plan.js';
import { quotable } from '../protocol/text.js';
import { isRecord } from '../protocol/validation.js';

/** `{{id}}` is a step's result, and `{{id.a.0}}` or `{{id["a"][0]}}` a part of it. */
const REFERENCE = /\{\{\s*([\w-]+)((?:\.[^\s.[\]{}|()]+|\[[^\]{}]+\])*)\s*\}\}/g;
const KEY = /\.([^.[]+)|\[(["']?)([^\]]+?)\2\]/g;
/** As long as a stored result may be. */
const MAX_FILLED_LENGTH = 50_000_000;

/** The name that stands for the request's text. */
export const REQUEST_REFERENCE = 'request';

/** The ids in `known` that a step refers to. Other double braces are just text. */
export function referencesOf(step: PlanStep, known: ReadonlySet<string>): string[] {
  const text = JSON.stringify(
    step.kind === 'tool'
      ? step.input
      : step.kind === 'agent'
        ? step.task
        : step.kind === 'answer' && step.prompt,
  );
  return [...(text ?? '').matchAll(REFERENCE)].flatMap(([, id = '']) => (known.has(id) ? id : []));
}

export type ResultOf = (id: string) => string | undefined;

/** Fills the references in a text. What they bring in is not searched for more. `shownOf` serves those without a path. */
export function fillText(text: string, resultOf: ResultOf, shownOf = resultOf): string {
  const parsed = new Map<string, unknown>();
  let length = text.length;
  const fill = (reference: string, id: string, path: string) => {
    const result = path === '' ? shownOf(id) : resultOf(id);
    if (result === undefined || path === '') return result ?? reference;
    if (!parsed.has(id)) parsed.set(id, jsonOrText(result));
    const part = partOf(parsed.get(id), path, reference);
    return typeof part === 'string' ? part : JSON.stringify(part);
  };
  return text.replace(REFERENCE, (reference, id: string, path: string) => {
    const filled = fill(reference, id, path);
    length += filled.length;
    if (length > MAX_FILLED_LENGTH)
      throw new GanglionError(
        'INVALID_PLAN',
        `Its references would make a text longer than ${MAX_FILLED_LENGTH} characters. Refer to less.`,
      );
    return filled;
  });
}

/**
 * Fills the references in a tool's arguments. A string that is one reference alone becomes the value
 * itself, unless `schema` wants a string there.
 */
export function fillValue(value: unknown, schema: unknown, resultOf: ResultOf): unknown {
  if (Array.isArray(value))
    return value.map((item) => fillValue(item, isRecord(schema) && schema.items, resultOf));
  if (isRecord(value)) return fillObject(value, schema, resultOf);
  if (typeof value !== 'string') return value;
  const [reference, id = '', path = ''] = new RegExp(`^${REFERENCE.source}$`).exec(value) ?? [];
  const result = reference && !wantsText(schema) ? resultOf(id) : undefined;
  return result === undefined ? fillText(value, resultOf) : partOf(jsonOrText(result), path, value);
}

export function fillObject(
  value: Record<string, unknown>,
  schema: unknown,
  resultOf: ResultOf,
): Record<string, unknown> {
  const properties = isRecord(schema) && isRecord(schema.properties) ? schema.properties : {};
  return Object.fromEntries(
    Object.entries(value).map(([key, inner]) => [key, fillValue(inner, properties[key], resultOf)]),
  );
}

/** Whether a schema takes strings, and at most null beside them. */
function wantsText(schema: unknown): boolean {
  if (!isRecord(schema)) return false;
  const choices = [schema.anyOf ?? schema.oneOf ?? schema].flat();
  const types = choices.flatMap((choice) => (isRecord(choice) ? choice.type : undefined));
  return types.includes('string') && types.every((type) => type === 'string' || type === 'null');
}

function partOf(whole: unknown, path: string, reference: string): unknown {
  let value = whole;
  for (const [, dotted, , bracketed = ''] of path.matchAll(KEY)) {
    const key = dotted ?? bracketed;
    if (!isRecord(value) || !Object.hasOwn(value, key)) {
      throw new GanglionError(
        'INVALID_PLAN',
        `${quotable(reference)} cannot be filled in: that result has no "${quotable(key)}".`,
      );
    }
    value = value[key];
  }
  return value;
}

function jsonOrText(text: string): unknown {
  try {
    return parseExactly(text);
  } catch {
    return text;
  }
}
