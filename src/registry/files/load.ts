import { readFile, stat } from 'node:fs/promises';
import type { Descriptor, DescriptorKind, DescriptorProblem } from '../../protocol/descriptors.js';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { decodeText } from '../../util/text-file.js';
import { type Origin, warningsAbout } from '../entry.js';
import { fieldsOf, keysOf, kindOf } from './fields.js';
import { errorAt, type Markdown, parseMarkdown, type Warn } from './front-matter.js';
import { type Found, findFiles } from './walk.js';

const MAX_FILE_BYTES = 1024 * 1024;
const NO_KIND = 'Its kind is unknown. Add a "kind" key, or move it into rules/, skills/, tools/ or agents/.';

/** Validates and registers a descriptor. Its errors name the field at fault in `details.field`. */
type Add = (fields: unknown, origin: Origin) => Promise<Descriptor>;

/** Hands each descriptor file under `paths` to `add`. One that fails does not stop the rest. */
export async function loadFiles(
  paths: readonly string[],
  dataDir: string,
  add: Add,
): Promise<DescriptorProblem[]> {
  const problems: DescriptorProblem[] = [];
  for (const found of await findFiles(paths, dataDir, (problem) => problems.push(problem))) {
    const { path } = found;
    const warn: Warn = (line, message) => problems.push({ path, line, level: 'warning', message });
    let markdown: Markdown | undefined;
    try {
      markdown = await read(found, warn);
      if (!markdown) continue;
      const kind = kindOf(markdown, found);
      markdown = respelt(markdown, keysOf(kind));
      await addFile(kind, markdown, found, warn, add);
    } catch (error) {
      const { line, field } = (error instanceof GanglionError && error.details) || {};
      const at = typeof line === 'number' ? line : (markdown?.lineOf(String(field)) ?? 1);
      problems.push({ path, line: at, level: 'error', message: messageOf(error) });
    }
  }
  return problems;
}

async function read({ path, kind }: Found, warn: Warn): Promise<Markdown | undefined> {
  if ((await stat(path)).size > MAX_FILE_BYTES)
    throw errorAt(1, "The file is larger than 1 MiB. Move the bulk into a skill's resources.");
  const text = decodeText(await readFile(path), 'The file');
  if (text.includes('\0')) throw errorAt(1, 'The file is not UTF-8 or UTF-16 text. Save it as UTF-8.');
  const markdown = parseMarkdown(text, warn);
  // Elsewhere, plain Markdown is somebody's notes, unless it looks like a descriptor gone wrong.
  if (!markdown && (kind || /^kind:/im.test(text)))
    throw errorAt(
      1,
      'The file has no front matter. Begin it with a name and a description between two lines of "---".',
    );
  return markdown && respelt(markdown, keysOf());
}

async function addFile(
  kind: DescriptorKind | undefined,
  markdown: Markdown,
  found: Found,
  warn: Warn,
  add: Add,
): Promise<void> {
  const { lineOf } = markdown;
  if (!kind && 'name' in markdown.fields) throw errorAt(lineOf('kind'), NO_KIND);
  if (!kind) return warn(lineOf('kind'), `The file is passed over. ${NO_KIND}`);
  const fields = fieldsOf(kind, markdown, found, warn);
  const descriptor = await add(fields, { path: found.path, lineOf });
  for (const { field, message } of warningsAbout(descriptor, fields.idempotent === undefined))
    warn(lineOf(field), message);
}

const lettersOf = (key: string) => key.toLowerCase().replace(/[^\p{L}\p{N}]/gu, '');

/**
 * Reads `Tools` as `tools`, and `input_schema` as `inputSchema`, for each of the `known` keys.
 * Unknown keys are kept and not checked, so these would otherwise be passed over in silence.
 */
function respelt(markdown: Markdown, known: readonly string[]): Markdown {
  const written = new Map<string, string>();
  const entries = Object.entries(markdown.fields).map(([key, value]) => {
    const ours = known.includes(key) ? undefined : known.find((name) => lettersOf(name) === lettersOf(key));
    if (ours === undefined || ours in markdown.fields || written.has(ours)) return [key, value];
    written.set(ours, key);
    return [ours, value];
  });
  return {
    ...markdown,
    fields: Object.fromEntries(entries),
    lineOf: (field) => markdown.lineOf(field.replace(/^[^.]+/, (key) => written.get(key) ?? key)),
  };
}
