import { stat } from 'node:fs/promises';
import { isAbsolute, posix } from 'node:path';
import { Minimatch } from 'minimatch';
import { excerptOf } from '../../protocol/text.js';
import { onFile } from './failure.js';
import { linesOf } from './line-ends.js';
import { Matcher } from './matcher.js';
import { loadFile, MAX_FILE_MIB } from './stored-file.js';
import { type Entry, walk } from './walk.js';
import { load } from './withheld.js';
import type { Workspace } from './workspace.js';

const MAX_RESULTS = 5000;
const MAX_LINE_CHARACTERS = 300;
const FILES_AT_ONCE = 8;

type FileFilter = (fromStart: string, fromRoot: string) => boolean;

export interface FindOptions {
  /** Where to look. Default: the workspace's root. */
  path?: string;
  maxResults?: number;
  signal?: AbortSignal;
}

export interface SearchOptions extends FindOptions {
  /** Only files that match. Without a slash it is matched against the file's name, at any depth. A leading `!` negates it. */
  fileGlob?: string;
  /** Default: true. */
  caseSensitive?: boolean;
}

/** What a listing or search found. `truncated` says that there is more. */
export interface Findings<T> {
  results: T[];
  truncated: boolean;
  /** What the caller should know about how it went. */
  notes?: string[];
}

export interface SearchMatch {
  path: string;
  line: number;
  text: string;
}

export async function list(workspace: Workspace, options: FindOptions & { recursive?: boolean }) {
  const { path = '.', recursive = false, maxResults = 1000, signal } = options;
  const entries = walk(workspace, await workspace.resolve(path, 'read'), { recursive, signal });
  return take(entries, maxResults, ({ name, isFolder }) => (isFolder ? `${name}/` : name));
}

export async function glob(workspace: Workspace, pattern: string, options: FindOptions) {
  const { path = '.', maxResults = 1000, signal } = options;
  // The walk starts below the plain folders that lead the pattern: it is shorter, and may be in an ignored one.
  const [lead = ''] = /^(?:[^*?[{(\\/]*\/)*/.exec(pattern) ?? [];
  const base = await workspace.resolve(path, 'read');
  await onFile(path, stat(base));
  const start = await workspace.resolve(isAbsolute(lead) ? lead : `${base}/${lead}`, 'read');
  if (lead && !(await stat(start).catch(() => undefined))?.isDirectory())
    return { results: [], truncated: false };
  const files = filesUnder(workspace, start, matcherOf(pattern.slice(lead.length) || '**'), signal);
  return take(files, maxResults, ({ name }) => name);
}

export async function search(
  workspace: Workspace,
  pattern: string,
  options: SearchOptions,
): Promise<Findings<SearchMatch>> {
  const { path = '.', fileGlob = '', caseSensitive = true, maxResults = 100, signal } = options;
  const start = await workspace.resolve(path, 'read');
  const isFolder = (await onFile(path, stat(start))).isDirectory();
  const { regex, notes } = compile(pattern, caseSensitive ? '' : 'i');
  const filter = fileFilter(fileGlob);
  let [tried, unread] = [0, 0];
  const linesIn = async ({ path, name }: Entry) => {
    tried++;
    const file = await loadFile(path, name).catch((error: unknown) => {
      if (!isFolder) throw error;
      unread++;
    });
    return { name, lines: linesOf((file && load(file.bytes, workspace.secrets)?.content.text) ?? '') };
  };

  async function* matches(matcher: Matcher): AsyncGenerator<SearchMatch> {
    const files = isFolder
      ? filesUnder(workspace, start, filter, signal)
      : [{ path: start, name: workspace.nameOf(start), isFolder }];
    for await (const batch of inBatches(files, FILES_AT_ONCE)) {
      for (const { name, lines } of await Promise.all(batch.map(linesIn))) {
        for (const { index, column } of await matcher.find(regex, lines, MAX_RESULTS + 1))
          yield { path: name, line: index + 1, text: excerpt(lines[index] ?? '', column) };
      }
    }
  }
  const found = await Matcher.using(signal, (matcher) =>
    take(matches(matcher), maxResults, (match) => match),
  );
  if (fileGlob && tried === 0) notes.push('No file matches fileGlob. Give one pattern, such as *.{ts,tsx}.');
  if (unread > 0) notes.push(`Files not searched, being unreadable or over ${MAX_FILE_MIB} MiB: ${unread}.`);
  return { ...found, notes };
}

/** Minimatch does not backtrack, so it needs no thread. */
function matcherOf(pattern: string): (path: string) => boolean {
  const options = { dot: true, nocomment: true, nonegate: true, braceExpandMax: 1000 };
  const glob = new Minimatch(posix.normalize(pattern), options);
  return (path) => glob.match(path);
}

/** As in ripgrep: a name at any depth, or a path from the folder or from the root. A leading `!` leaves those out. */
function fileFilter(fileGlob: string): FileFilter {
  const pattern = fileGlob.replace(/^!/, '');
  const matches = matcherOf(pattern.includes('/') ? pattern : `**/${pattern || '*'}`);
  return (fromStart, fromRoot) => (matches(fromStart) || matches(fromRoot)) !== fileGlob.startsWith('!');
}

async function* filesUnder(
  workspace: Workspace,
  start: string,
  filter: FileFilter,
  signal?: AbortSignal,
): AsyncGenerator<Entry> {
  const skip = start === workspace.root ? 0 : workspace.nameOf(start).length + 1;
  for await (const entry of walk(workspace, start, { recursive: true, signal }))
    if (!entry.isFolder && filter(entry.name.slice(skip), entry.name)) yield entry;
}

function compile(pattern: string, flags: string): { regex: RegExp; notes: string[] } {
  // Other engines' inline flag, which models often write.
  if (pattern.startsWith('(?i)')) return compile(pattern.slice(4), 'i');
  try {
    return { regex: new RegExp(pattern, /\\[pPu]\{/.test(pattern) ? `${flags}u` : flags), notes: [] };
  } catch {
    const regex = new RegExp(pattern.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&'), flags);
    return { regex, notes: ['The pattern is not a valid regex, so it was searched for as a fixed string.'] };
  }
}

/** A line, or if it is long, the part around the match. */
function excerpt(line: string, column: number): string {
  if (line.length <= MAX_LINE_CHARACTERS) return line;
  const from = Math.max(0, column - MAX_LINE_CHARACTERS / 3);
  return excerptOf(line, from, MAX_LINE_CHARACTERS);
}

async function take<T, R>(
  items: AsyncIterable<T>,
  limit: number,
  shown: (item: T) => R,
): Promise<Findings<R>> {
  const results: R[] = [];
  for await (const item of items) {
    if (results.length >= Math.min(limit, MAX_RESULTS)) return { results, truncated: true };
    results.push(shown(item));
  }
  return { results, truncated: false };
}

async function* inBatches<T>(items: AsyncIterable<T> | Iterable<T>, size: number): AsyncGenerator<T[]> {
  const batch: T[] = [];
  for await (const item of items) if (batch.push(item) === size) yield batch.splice(0);
  if (batch.length > 0) yield batch;
}
