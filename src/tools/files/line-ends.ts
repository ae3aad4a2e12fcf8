import { diffArrays } from 'diff';

const MAX_DIFF_EDITS = 1000;

export function toLf(text: string): string {
  return text.replaceAll('\r\n', '\n');
}

/** The lines of a text, without their ends. */
export function linesOf(text: string): string[] {
  const lines = text.split(/\r?\n/);
  if (lines.at(-1) === '') lines.pop();
  return lines;
}

/** Gives LF text the line ends of `original`. Where those are mixed, a line that stays keeps its own. */
export function withLineEndsOf(original: string, text: string): string {
  if (!original.includes('\r\n')) return text;
  const ends = original.match(/\r?\n/g) ?? [];
  if (ends.every((end) => end === '\r\n')) return text.replaceAll('\n', '\r\n');

  const [before, after] = [original.split(/\r?\n/), text.split('\n')];
  const runs = diffArrays(before, after, { maxEditLength: MAX_DIFF_EDITS });
  // Too much has changed to align the two: go by position if that can be trusted, else by content.
  const endByLine = new Map(
    runs || before.length === after.length ? [] : before.map((line, at) => [line, ends[at]]),
  );
  const kept = runs ? alignEnds(runs, ends) : after.map((line, at) => endByLine.get(line) ?? ends[at]);
  return after.map((line, at) => (at < after.length - 1 ? line + (kept[at] ?? ends.at(-1)) : line)).join('');
}

/** An added line takes the end of the line that it replaces, or else of the line before it. */
function alignEnds(runs: { added: boolean; removed: boolean; value: string[] }[], ends: string[]) {
  let next = 0;
  return runs.flatMap(({ added, removed, value }) => {
    if (added) return value.map(() => ends[Math.max(0, next - 1)]);
    const first = next;
    next += value.length;
    return removed ? [] : value.map((_, at) => ends[first + at]);
  });
}
