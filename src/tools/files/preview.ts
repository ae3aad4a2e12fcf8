import { structuredPatch } from 'diff';
import type { DraftFile } from './draft.js';
import { linesOf, toLf } from './line-ends.js';

const MAX_DIFF_EDITS = 1000;

/** What writing a file would do, as a unified diff. */
export function diffOf({ name, oldText, text, mode, stored }: DraftFile): string {
  const [before, after] = [toLf(oldText ?? ''), toLf(text ?? '')];
  const patch = structuredPatch('', '', before, after, '', '', { context: 3, maxEditLength: MAX_DIFF_EDITS });
  const range = (start: number, count: number) => `${count === 0 ? start - 1 : start},${count}`;
  const isNewMode = mode !== undefined && mode !== stored?.mode;
  return [
    ...(isNewMode ? [`diff --git a/${name} b/${name}`, `new mode 100${mode.toString(8)}`] : []),
    `--- ${oldText === undefined ? '/dev/null' : `a/${name}`}`,
    `+++ ${text === undefined ? '/dev/null' : `b/${name}`}`,
    ...(patch?.hunks ?? [rewrite(before, after)]).flatMap((hunk) => [
      `@@ -${range(hunk.oldStart, hunk.oldLines)} +${range(hunk.newStart, hunk.newLines)} @@`,
      ...hunk.lines,
    ]),
    '',
  ].join('\n');
}

/** Every line out and every line in, for texts so unlike that comparing them would hold up the process. */
function rewrite(before: string, after: string) {
  const [removed, added] = [linesOf(before), linesOf(after)];
  const lines = [...removed.map((line) => `-${line}`), ...added.map((line) => `+${line}`)];
  return { oldStart: 1, oldLines: removed.length, newStart: 1, newLines: added.length, lines };
}
