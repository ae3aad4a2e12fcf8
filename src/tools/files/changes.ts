import { structuredPatch } from 'diff';
import { withoutKnownSecrets } from '../secrets.js';
import { commit } from './commit.js';
import { Draft, type DraftFile } from './draft.js';
import { failure } from './failure.js';
import { linesOf, toLf } from './line-ends.js';
import { patchDraft } from './patch.js';
import { parsePatch } from './patch-parser.js';
import { type FileEdit, replace } from './replace.js';
import type { Workspace } from './workspace.js';

/** A file's whole content, edits to make in one file in order, or a patch. */
export type FileChange =
  { path: string; content: string } | { path: string; edits: FileEdit[] } | { patch: string };

export interface ChangedFile {
  path: string;
  action: 'created' | 'updated' | 'deleted';
}

/** Refuses only what no earlier call of the same batch could put right: a path out of bounds, or a malformed patch. */
export async function precheck(workspace: Workspace, change: FileChange): Promise<void> {
  const paths =
    'patch' in change ? parsePatch(change.patch).flatMap(({ from, to }) => to ?? from ?? []) : [change.path];
  for (const path of paths) await workspace.resolve(path, 'write');
}

export async function preview(workspace: Workspace, change: FileChange): Promise<string> {
  const diff = (await plan(workspace, change)).map(diffOf).join('');
  // The files' own secrets are gone already, but the change may bring one.
  return workspace.secrets ? withoutKnownSecrets(diff, workspace.secrets) : diff;
}

export async function apply(
  workspace: Workspace,
  change: FileChange,
  signal?: AbortSignal,
): Promise<ChangedFile[]> {
  const files = await plan(workspace, change);
  await commit(files, signal);
  return files.map(({ name, stored, text }) => ({
    path: name,
    action: text === undefined ? 'deleted' : stored ? 'updated' : 'created',
  }));
}

async function plan(workspace: Workspace, change: FileChange): Promise<DraftFile[]> {
  const draft = new Draft(workspace);
  if ('content' in change) {
    (await draft.open(change.path)).write(change.content);
    return draft.changed();
  }
  if ('patch' in change) await patchDraft(draft, change.patch);
  else {
    const { path, edits } = change;
    const where = (index: number) => (edits.length > 1 ? `Edit ${index + 1} of ${path}` : path);
    (await draft.open(path)).edit((text) =>
      edits.reduce((result, edit, index) => replace(result, edit, where(index)), text),
    );
  }
  const files = draft.changed();
  if (files.length === 0) throw failure('That would change nothing. Read the file again.');
  return files;
}

const MAX_DIFF_EDITS = 1000;

/** What writing a file would do, as a unified diff. */
function diffOf({ name, oldText, text, mode, stored }: DraftFile): string {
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
