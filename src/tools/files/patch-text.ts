import { applyPatch } from 'diff';
import { failure } from './failure.js';
import type { Hunk } from './patch-parser.js';

/** How far a hunk may be from its stated line and still win over matches elsewhere. */
const NEARBY_LINES = 3;
/** Ways to compare lines, strictest first. */
const FORMS = [(line: string) => line, (line: string) => line.trimEnd(), (line: string) => line.trim()];

export function oldLinesOf({ lines }: Hunk): string[] {
  return lines.filter((line) => /^[ -]/.test(line)).map((line) => line.slice(1));
}

/** Applies hunks to LF text. Placing them can take the file's lines times the patch's. */
export function patchText({ text, hunks, name }: { text: string; hunks: Hunk[]; name: string }): string {
  const lines = text.split('\n');
  if (lines.at(-1) === '') lines.pop();
  let drift = 0;
  let floor = 0;
  const placed = hunks.map((hunk, index) => {
    const found = locate(lines, hunk, drift, floor);
    if (typeof found === 'string')
      throw failure(`Hunk ${index + 1} of ${name} ${found}. Nothing was changed.`);
    const oldLines = oldLinesOf(hunk).length;
    drift = found - (hunk.start ?? found);
    floor = found + oldLines;
    const newLines = hunk.lines.filter((line) => /^[ +]/.test(line)).length;
    return { oldStart: found + 1, oldLines, newStart: found + 1, newLines, lines: hunk.lines };
  });
  placed.sort((a, b) => a.oldStart - b.oldStart);
  const overlaps = placed.some(
    (hunk, at) => hunk.oldStart + hunk.oldLines > (placed[at + 1]?.oldStart ?? Infinity),
  );
  if (overlaps) throw failure(`Two hunks of ${name} overlap. Join them into one.`);
  const patched = applyPatch(
    text,
    { oldFileName: name, newFileName: name, oldHeader: '', newHeader: '', hunks: placed },
    {
      autoConvertLineEndings: false,
      compareLine: (_at, line, _mark, wanted) => line?.trim() === wanted.trim(),
    },
  );
  if (patched === false) throw failure(`The patch is wrong about the newline at the end of ${name}.`);
  return patched;
}

/** The index of the line where a hunk belongs, or why that is not known. */
function locate(lines: string[], hunk: Hunk, drift: number, floor: number): number | string {
  const wanted = oldLinesOf(hunk);
  const stated = hunk.atEnd
    ? lines.length - wanted.length
    : hunk.start === undefined
      ? undefined
      : hunk.start + drift;
  if (wanted.length === 0) {
    if (stated !== undefined) return Math.max(0, Math.min(stated, lines.length));
    return lines.length === 0 ? 0 : 'has no line numbers and no context. Add either';
  }
  let anchor = -1;
  for (const text of hunk.after ?? []) {
    const found = lines.findIndex((line, at) => at >= floor && at > anchor && line.trim() === text);
    anchor = Math.max(anchor, found);
  }
  const matches = FORMS.map((form) => {
    const [have, want] = [lines.map(form), wanted.map(form)];
    return [...have.keys()].filter((at) => want.every((line, offset) => have[at + offset] === line));
  });
  if (stated !== undefined) {
    const distance = (at: number) => Math.abs(at - stated);
    for (const places of matches) {
      const [nearest] = places
        .filter((at) => distance(at) <= NEARBY_LINES)
        .sort((a, b) => distance(a) - distance(b));
      if (nearest !== undefined) return nearest;
    }
  }
  const places = matches.find((each) => each.length > 0) ?? [];
  const later = places.filter((at) => at >= Math.max(floor, anchor));
  const [first, second] = later.length > 0 || anchor >= 0 ? later : places;
  if (first === undefined) return 'does not match the file. Read the file again';
  if (second === undefined || anchor >= 0) return first;
  return `matches at lines ${first + 1} and ${second + 1}. Add more context`;
}
