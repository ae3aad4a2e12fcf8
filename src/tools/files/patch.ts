import { offLoop, TooCostly } from '../threads/pool.js';
import type { Draft, DraftFile } from './draft.js';
import { failure } from './failure.js';
import { toLf } from './line-ends.js';
import { type FilePatch, type Hunk, parsePatch } from './patch-parser.js';
import { oldLinesOf, patchText } from './patch-text.js';

const MAX_PATCH_MS = 10_000;
/** A file's length times its patch's lines. Within this, no thread is needed. */
const MAX_INLINE_STEPS = 2_000_000;

/** Makes a patch's changes in a draft. */
export async function patchDraft(draft: Draft, patch: string): Promise<void> {
  for (const part of parsePatch(patch)) {
    const { from, to, hunks, isExecutable } = part;
    if (to === undefined) {
      if (from === undefined) throw failure('The patch has /dev/null on both sides. Name the file.');
      const file = await draft.openToRemove(from);
      if (hunks.length > 0) await patchFile(file, hunks, from);
      if (hunks.length > 0 && file.text) throw failure(`${from} has lines that the patch does not delete.`);
      file.remove();
      continue;
    }
    const file = await destination(draft, to, part);
    await patchFile(file, hunks, file.name);
    if (isExecutable === undefined) continue;
    const mode = file.mode ?? 0o644;
    file.mode = isExecutable ? mode | ((mode & 0o444) >> 2) : mode & ~0o111;
  }
}

/** The file that the hunks apply to, created or moved if the patch says so. */
async function destination(draft: Draft, to: string, { from, isMove, hunks }: FilePatch): Promise<DraftFile> {
  const file = await draft.open(to);
  const exists = file.text !== undefined;
  const onlyAdds = hunks.length === 1 && hunks[0]?.start === 0 && oldLinesOf(hunks[0]).length === 0;
  if (exists && (from === undefined || (isMove && from !== to)))
    throw failure(`${to} already exists. Patch it, or delete it first.`);
  if (exists) return file;
  if (from === undefined || (from === to && onlyAdds)) file.write('');
  else if (from !== to) (await draft.openToRemove(from)).moveTo(file);
  return file;
}

async function patchFile(file: DraftFile, hunks: Hunk[], name: string): Promise<void> {
  const order = { text: toLf(file.text ?? ''), hunks, name };
  const lines = hunks.reduce((sum, hunk) => sum + 1 + hunk.lines.length + (hunk.after?.length ?? 0), 1);
  if (order.text.length * lines <= MAX_INLINE_STEPS)
    return file.edit((text) => patchText({ ...order, text }));
  const patched = await offLoop('patch', order, { ms: MAX_PATCH_MS, owner: 'files' }).catch(
    (error: unknown) => {
      if (!(error instanceof TooCostly)) throw error;
      throw failure(`Patching ${name} takes ${error.message}. Send fewer hunks, or use edit-file.`);
    },
  );
  file.edit(() => patched);
}
