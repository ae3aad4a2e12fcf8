import { lineAt } from '../../util/json-mistakes.js';
import { failure } from './failure.js';
import { toLf } from './line-ends.js';
import { MAX_FILE_BYTES, MAX_FILE_MIB } from './stored-file.js';

/** One exact replacement. Line ends need not match the file's. */
export interface FileEdit {
  oldString: string;
  newString: string;
  /** Replace every occurrence. Without it, there must be exactly one. */
  replaceAll?: boolean;
}

/** Text without the differences that cannot be seen. */
const loosely = (text: string) => text.replace(/\s+/g, ' ').normalize();

/** Makes an edit in LF text. `where` names the file in errors. */
export function replace(text: string, edit: FileEdit, where: string): string {
  const [from, to] = [toLf(edit.oldString), toLf(edit.newString)];
  const refuse = (reason: string) => failure(`${where}: ${reason}. Nothing was changed.`);
  if (from === '') throw refuse('oldString is empty. Use write-file to write a whole file');
  if (from === to) throw refuse('oldString and newString are the same');
  const first = text.indexOf(from);
  if (first < 0 && loosely(text).includes(loosely(from)))
    throw refuse(
      'oldString was not found: the file has other tabs, trailing or no-break spaces, or forms of accents there. Copy it exactly, or use apply-patch',
    );
  if (first < 0) throw refuse('oldString was not found. Copy it from the file exactly, without line numbers');
  const second = text.indexOf(from, first + 1);
  if (second >= 0 && !edit.replaceAll) {
    throw refuse(
      `oldString occurs more than once, first on lines ${lineAt(text, first)} and ${lineAt(text, second)}. Add the text around it, or set replaceAll`,
    );
  }
  let length = text.length;
  for (let at = first; at >= 0; at = text.indexOf(from, at + from.length)) length += to.length - from.length;
  if (length > MAX_FILE_BYTES)
    throw refuse(`it would be larger than the ${MAX_FILE_MIB} MiB that file tools take`);
  return text.replaceAll(from, () => to);
}
