import { inspect } from 'node:util';
import { structuredPatch } from 'diff';
import { printable } from '../util/printable.js';
import { describeMismatch, type Mismatch } from './assertions.js';
import type { SuiteReport, TestResult } from './results.js';

const MAX_MISMATCHES_SHOWN = 10;
const MAX_DIFF_EDITS = 2_000;

const COLOURS = { red: 31, green: 32, yellow: 33 };
const MARKS = { passed: ['PASS', 'green'], failed: ['FAIL', 'red'], skipped: ['SKIP', 'yellow'] } as const;

export interface Style {
  /** Whether to show diffs. */
  verbose: boolean;
  colour: boolean;
}

/** `NO_COLOR` always wins; `FORCE_COLOR` asks for colour where there is no terminal. */
export function wantsColour(isTerminal: boolean, { NO_COLOR, FORCE_COLOR, TERM } = process.env): boolean {
  if (NO_COLOR) return false;
  if (FORCE_COLOR !== undefined) return !['0', 'false'].includes(FORCE_COLOR);
  return isTerminal && TERM !== 'dumb';
}

export function formatResult(result: TestResult, style: Style): string {
  const { status, category, name, file, message } = result;
  const [mark, colour] = MARKS[status];
  const heading = `${paint(mark, colour, style)} ${category.padEnd(9)} ${printable(name)}`;
  if (status !== 'failed') return message ? `${heading} (${printable(message)})` : heading;
  const place = file && category !== 'load' ? ` (${printable(file)})` : '';
  return `${heading}${place}\n${formatFailure(result, style).replace(/^/gm, '     ')}`;
}

export function formatFailure({ message, mismatches }: TestResult, style: Style): string {
  const shown = mismatches
    .slice(0, MAX_MISMATCHES_SHOWN)
    .flatMap((mismatch) => [
      printable(describeMismatch(mismatch)),
      ...(style.verbose ? diffOf(mismatch, style) : []),
    ]);
  const left = mismatches.length - MAX_MISMATCHES_SHOWN;
  if (left > 0) shown.push(`and ${left} more`);
  return (message ? [printable(message), ...shown] : shown).join('\n');
}

export function formatSummary({ ok, passed, failed, skipped }: SuiteReport, style: Style): string {
  return paint(`${passed} passed, ${failed} failed, ${skipped} skipped`, ok ? 'green' : 'red', style);
}

function diffOf({ expected, actual }: Mismatch, style: Style): string[] {
  const limits = { context: 2, maxEditLength: MAX_DIFF_EDITS };
  const patch = structuredPatch('', '', linesOf(expected), linesOf(actual), '', '', limits);
  if (!patch) return ['  (too different for a diff)'];
  const hunks = patch.hunks.flatMap(({ lines }, index) => (index > 0 ? [' …', ...lines] : lines));
  return ['-expected', '+actual', ...hunks].map((line) => {
    const text = `  ${line[0]} ${printable(line.slice(1))}`;
    return line[0] === ' ' ? text : paint(text, line[0] === '-' ? 'red' : 'green', style);
  });
}

/** Strings are shown with their escapes, since a missing line break is a common fault on the wire. */
function linesOf(value: unknown): string {
  const whole = { depth: null, maxArrayLength: null, maxStringLength: null };
  return `${inspect(value, { ...whole, compact: false, sorted: true })}\n`;
}

function paint(text: string, colour: keyof typeof COLOURS, style: Style): string {
  return style.colour ? `\u001b[${COLOURS[colour]}m${text}\u001b[39m` : text;
}
