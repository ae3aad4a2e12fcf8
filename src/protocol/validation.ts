import { closest } from 'fastest-levenshtein';
import { z } from 'zod';
import { type ErrorCode, GanglionError, messageOf } from './errors.js';

/** The candidate that is spelt most like `name`, ignoring letter case. */
export function nearest(name: string, candidates: readonly string[]): string | undefined {
  if (candidates.length === 0) return undefined;
  const lowered = candidates.map((candidate) => candidate.toLowerCase());
  return candidates[lowered.indexOf(closest(name.toLowerCase(), lowered))];
}

/** An object schema that refuses unknown keys, and whose issue lists the valid ones. */
export function section<Shape extends z.ZodRawShape>(shape: Shape) {
  const known = Object.keys(shape).join(' ');
  return z.strictObject(shape, {
    error: (issue) => (issue.code === 'unrecognized_keys' ? known : undefined),
  });
}

/** Parses outside data, or throws `code` with each problem's path and, for a misspelling, the nearest name. */
export function parseOrThrow<Schema extends z.ZodType>(
  schema: Schema,
  value: unknown,
  code: ErrorCode,
  what: string,
  options?: z.core.ParseContext<z.core.$ZodIssue>,
): z.output<Schema> {
  const result = schema.safeParse(value, options);
  if (result.success) return result.data;
  const problems = result.error.issues.flatMap((issue) => describe(issue, value, []));
  const field = result.error.issues[0]?.path.join('.');
  throw new GanglionError(code, `Invalid ${what}: ${problems.slice(0, 10).join('; ')}`, {
    details: { field },
  });
}

function describe(issue: z.core.$ZodIssue, root: unknown, base: PropertyKey[]): string[] {
  const path = [...base, ...issue.path];
  const at = (...more: string[]) => [...path, ...more].map(String).join('.') || 'the value';
  switch (issue.code) {
    case 'unrecognized_keys':
      return issue.keys.map(
        (key) => `${at(key)} is not a known key (did you mean "${nearest(key, issue.message.split(' '))}"?)`,
      );
    case 'invalid_value': {
      const given = valueAt(root, path);
      const allowed = issue.values.map(String);
      const hint =
        typeof given === 'string' ? `, not "${given}" (did you mean "${nearest(given, allowed)}"?)` : '';
      return [`${at()} must be one of ${allowed.join(', ')}${hint}`];
    }
    case 'invalid_union': {
      // A branch that failed only below its top level is the one that the author meant.
      const meant = issue.errors.find((branch) =>
        branch.every((inner) => inner.path.length > 0 || inner.code === 'unrecognized_keys'),
      );
      if (meant) return meant.flatMap((inner) => describe(inner, root, path));
      return [`${at()}: ${issue.message}`];
    }
    default:
      return [`${at()}: ${issue.message}`];
  }
}

function valueAt(root: unknown, path: PropertyKey[]): unknown {
  return path.reduce((value: unknown, key) => (isRecord(value) ? Reflect.get(value, key) : undefined), root);
}

/** Whether `value` can have properties: an object or an array, but not null. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null;
}

/** The longest delay that a timer can hold, about 24 days. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

export const count = z.number().int().positive();
export const milliseconds = z.number().positive().max(MAX_TIMER_MS);
export const jsonObject = z.record(z.string(), z.unknown());

/** A schema for a callback or live object, checked only as far as `accepts` can tell. */
export function live<T>(what: string, accepts: (value: unknown) => boolean) {
  return z.custom<T>(accepts, `expected ${what}`);
}

export function callback<T>() {
  return live<T>('a function', (value) => typeof value === 'function');
}

/** A regular expression, or its source, which then matches without regard to case. */
export const pattern = z.union([z.instanceof(RegExp), z.string()]).transform((given, context) => {
  try {
    return typeof given === 'string'
      ? new RegExp(given, 'i')
      : new RegExp(given.source, given.flags.replace(/[gy]/g, ''));
  } catch (error) {
    context.addIssue({ code: 'custom', message: messageOf(error) });
    return z.NEVER;
  }
});
