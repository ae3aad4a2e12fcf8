import { failure } from './failure.js';
import { linesOf } from './line-ends.js';

export interface Hunk {
  /** The index of its first line in the old file, if its header says. */
  start?: number;
  /** The text of lines that come before it, outermost first, from headers without numbers. */
  after?: string[];
  atEnd?: boolean;
  lines: string[];
}

/** A file with no `from` is created, and one with no `to` is deleted. */
export interface FilePatch {
  from?: string;
  to?: string;
  isMove?: boolean;
  isExecutable?: boolean;
  hunks: Hunk[];
}

const RANGES = /^@@ -(\d+)(?:,(\d+))? \+\d+(?:,(\d+))? @@/;
const MAX_HEADER_LENGTH = 4_096;
const GIT_HEADER = /^diff --git (?:("a\/.+"|a\/.+) ("b\/.+"|b\/.+)|(.+) (.+))$/s;
const UNSUPPORTED = /^(GIT binary patch|Binary files |copy from |(new|deleted) (file )?mode 1[26]0000)/;
/** What `git format-patch` ends with. */
const MAIL_SIGNATURE = /(?<=\n)-- \r?\n\d+\.\d(?=(.*))\1\s*$/;
const ESCAPES: Record<string, string> = { t: '\t', n: '\n', r: '\r' };

/**
 * Reads a unified diff, or the `*** Begin Patch` form that some models are trained on.
 * Models miscount lines, so a hunk runs to the next header; `parsePatch` of `diff` would refuse it.
 */
export function parsePatch(patch: string): FilePatch[] {
  const lines = linesOf(patch.replace(/^\uFEFF/, '').replace(MAIL_SIGNATURE, ''));
  const files: FilePatch[] = [];
  let hunk: Hunk | undefined;
  let declared: number[] = [];
  /** Between `diff --git` and the first hunk, where "---" names the same file again. */
  let inGitHeader = false;

  for (let at = 0; at < lines.length; at++) {
    const [line = '', next = '', third = ''] = lines.slice(at, at + 3);
    const file = files.at(-1);
    const opened = fileOpenedBy(line);
    const isPair = line.startsWith('--- ') && next.startsWith('+++ ');
    if (opened) {
      files.push(opened);
      inGitHeader = line.startsWith('diff');
      hunk = !inGitHeader && !opened.from ? { lines: [] } : undefined;
      if (hunk) opened.hunks.push(hunk);
    } else if (isPair && (!hunk || (third.startsWith('@@') && !completes(hunk, declared, line)))) {
      const names = namesOf(line.slice(4), next.slice(4));
      if (file && inGitHeader) Object.assign(file, names);
      else files.push({ ...names, hunks: [] });
      [hunk, inGitHeader] = [undefined, false];
      at++;
    } else if (line.startsWith('@@')) {
      if (!file) break;
      const [, start, oldCount = '1', newCount = '1'] = RANGES.exec(line) ?? [];
      declared = start ? [Number(oldCount), Number(newCount)] : [];
      // Headers in a row narrow one place down, as a class and then its method.
      const after = hunk?.after && hunk.lines.length === 0 ? (file.hunks.pop()?.after ?? []) : [];
      const place = line.replace(/^@@(.*@@)?/, '').trim();
      if (place) after.push(place);
      hunk = start
        ? { start: Math.max(0, Number(start) - (oldCount === '0' ? 0 : 1)), lines: [] }
        : { after, lines: [] };
      file.hunks.push(hunk);
      inGitHeader = false;
    } else if (UNSUPPORTED.test(line)) {
      throw failure(`Line ${at + 1} of the patch: binary files, copies and links are not supported.`);
    } else if (hunk && /^([ +\\-]|$)/.test(line)) {
      hunk.lines.push(line);
    } else if (hunk && line === '*** End of File') {
      hunk.atEnd = true;
    } else if (hunk && !/^(diff |Index: |```|\*\*\* End Patch)/.test(line)) {
      throw failure(`Line ${at + 1} of the patch must begin with a space, "+" or "-".`);
    } else if (file && !hunk && /^[ +-]/.test(line)) {
      hunk = { lines: [line] };
      file.hunks.push(hunk);
    } else {
      hunk = undefined;
      if (file) readMetadata(file, line);
    }
  }
  if (files.length === 0)
    throw failure('The patch names no file. Begin with "--- a/path" and "+++ b/path", then "@@" hunks.');
  for (const each of files.flatMap(({ hunks }) => hunks)) {
    // An empty line is context that lost its space, unless it only pads the end.
    const last = each.lines.findLastIndex(Boolean);
    each.lines = each.lines.slice(0, last + 1).map((line) => line || ' ');
  }
  return files;
}

function fileOpenedBy(line: string): FilePatch | undefined {
  if (line.startsWith('diff --git ') && line.length > MAX_HEADER_LENGTH)
    throw failure(`A "diff --git" line of the patch is longer than ${MAX_HEADER_LENGTH} characters.`);
  const [from, to] = GIT_HEADER.exec(line)?.slice(1).filter(Boolean) ?? [];
  if (from && to) return { ...namesOf(from, to), hunks: [] };
  const [, verb, path] = /^\*\*\* (Add|Update|Delete) File: (.+)/.exec(line.trimEnd()) ?? [];
  if (!path) return undefined;
  return { from: verb === 'Add' ? undefined : path, to: verb === 'Delete' ? undefined : path, hunks: [] };
}

function readMetadata(file: FilePatch, line: string): void {
  const [, target] = /^(?:rename to|\*\*\* Move to:) (.+)/.exec(line) ?? [];
  if (target) Object.assign(file, { to: unquote(target.trim()), isMove: true });
  if (line.startsWith('new file mode')) file.from = undefined;
  if (line.startsWith('deleted file mode')) file.to = undefined;
  if (/^new (file )?mode 100755/.test(line)) file.isExecutable = true;
  if (line.startsWith('new mode 100644')) file.isExecutable = false;
}

/** Whether what looks like a header is the hunk's last two lines, changing "-- x" to "++ y". */
function completes({ lines }: Hunk, [oldCount, newCount]: number[], line: string): boolean {
  const without = (mark: string) => lines.filter((each) => each[0] !== mark && each[0] !== '\\').length;
  return (
    !/^--- (a\/|\/dev\/null)/.test(line) && without('+') + 1 === oldCount && without('-') + 1 === newCount
  );
}

function namesOf(...headers: [string, string]): Pick<FilePatch, 'from' | 'to'> {
  const [from, to] = headers
    .map((header) => unquote(header.replace(/\t.*/, '').trim()))
    .map((name) => (name === '/dev/null' ? undefined : name));
  const hasPrefixes = (from?.startsWith('a/') ?? true) && (to?.startsWith('b/') ?? true);
  return hasPrefixes ? { from: from?.slice(2), to: to?.slice(2) } : { from, to };
}

/** Git quotes an unusual name, and writes the bytes of its other characters in octal. */
function unquote(name: string): string {
  if (!/^".*"$/.test(name)) return name;
  const bytes = Buffer.from(name.slice(1, -1))
    .toString('latin1')
    .replace(/\\([0-7]{3}|.)/g, (_, code: string) =>
      code.length === 3 ? String.fromCharCode(Number.parseInt(code, 8)) : (ESCAPES[code] ?? code),
    );
  return Buffer.from(bytes, 'latin1').toString();
}
