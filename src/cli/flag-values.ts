import { InvalidArgumentError } from 'commander';

const UNIT_MS: Record<string, number> = { ms: 1, s: 1_000, m: 60_000, h: 3_600_000, d: 86_400_000 };

export function wholeNumber(text: string): number {
  if (/^\d+$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number.');
}

/** Reads `90s` or `1.5h` as milliseconds. */
export function duration(text: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)(ms|s|m|h|d)$/.exec(text) ?? [];
  const ms = Math.ceil(Number(amount) * (UNIT_MS[unit] ?? 0));
  if (ms > 0) return ms;
  throw new InvalidArgumentError('Give a number above zero with a unit: 500ms, 30s, 15m, 12h or 7d.');
}

/** Gathers values that are separated by commas or spaces, or given by repeating the flag. */
export function list(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(/[,\s]+/).filter(Boolean)];
}

/** Milliseconds, or a duration with a unit, up to the 24 days that a timer can count. */
export function timeLimit(text: string): number {
  const ms = duration(/^\d+$/.test(text) ? `${text}ms` : text);
  if (ms < 2 ** 31) return ms;
  throw new InvalidArgumentError('Give at most 24 days.');
}
