import { closest } from 'fastest-levenshtein';
import { z } from 'zod';
import { type ErrorCode, GanglionError, messageOf } from './errors.js';
import { quotable } from './text.js';

/** How many problems with one value are reported, and how long each may be. */
export const MAX_PROBLEMS = 10;
export const MAX_PROBLEM_LENGTH = 1_000;

/** The candidate that is spelt most like `name`, ignoring letter case. */
export function nearest(name: string, candidates: readonly string[]): string | undefined {
  if (candidates.length === 0) return undefined;
  const lowered = candidates.map((candidate) => candidate.toLowerCase());
  return candidates[lowered.indexOf(closest(quotable(name).toLowerCase(), lowered))];
}

/** An object schema that refuses unknown keys, and whose issue lists the valid ones. */
export function section<Shape extends z.ZodRawShape>(shape: Shape) {
  const known = Object.keys(shape).join(' ');
  return z.strictObject(shape, {
    error: (issue) => (issue.code === 'unrecognized_keys' ? known : undefined),
  });
}

/**
 * A list of at most `max` items, which is read only up to its first bad one. zod would describe every problem of
 * every item, which for a long list of lists takes seconds.
 */
export function boundedList<Item extends z.ZodType>(item: Item, max: number) {
  return z
    .array(z.unknown())
    .max(max)
    .transform((given, context) => {
      const items: z.output<Item>[] = [];
      for (const [index, value] of given.entries()) {
        const result = item.safeParse(value);
        if (result.success) {
          items.push(result.data);
          continue;
        }
        for (const issue of result.error.issues.slice(0, MAX_PROBLEMS))
          context.addIssue({ ...issue, path: [index, ...issue.path] });
        return z.NEVER;
      }
      return items;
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
  const { issues } = result.error;
  const problems = describeAll(issues, value, []).map((problem) => quotable(problem, MAX_PROBLEM_LENGTH));
  throw new GanglionError(code, `Invalid ${what}: ${problems.join('; ')}`, {
    details: { field: issues[0] && pathOf(issues[0].path) },
  });
}

/** A path as a message gives it. Its keys may be anyone's, so each is cut short. */
export function pathOf(steps: readonly PropertyKey[]): string {
  return quotable(steps.map((step) => quotable(String(step))).join('.'), MAX_PROBLEM_LENGTH / 2);
}

function describeAll(issues: z.core.$ZodIssue[], root: unknown, base: PropertyKey[]): string[] {
  return issues
    .slice(0, MAX_PROBLEMS)
    .flatMap((issue) => describe(issue, root, base))
    .slice(0, MAX_PROBLEMS);
}

function describe(issue: z.core.$ZodIssue, root: unknown, base: PropertyKey[]): string[] {
  const path = [...base, ...issue.path];
  const at = (...more: string[]) => pathOf([...path, ...more]) || 'the value';
  switch (issue.code) {
    case 'unrecognized_keys':
      return issue.keys
        .slice(0, MAX_PROBLEMS)
        .map(
          (key) =>
            `${at(key)} is not a known key (did you mean "${nearest(key, issue.message.split(' '))}"?)`,
        );
    case 'invalid_value': {
      const given = valueAt(root, path);
      const allowed = issue.values.map(String);
      const hint =
        typeof given === 'string'
          ? `, not "${quotable(given)}" (did you mean "${nearest(given, allowed)}"?)`
          : '';
      return [`${at()} must be one of ${allowed.join(', ')}${hint}`];
    }
    case 'invalid_union': {
      // A branch that failed only below its top level is the one that the author meant.
      const meant = issue.errors.find((branch) =>
        branch.every((inner) => inner.path.length > 0 || inner.code === 'unrecognized_keys'),
      );
      if (meant) return describeAll(meant, root, path);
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
