import { type Document, isMap, isNode, isScalar, LineCounter, parseDocument } from 'yaml';
import { GanglionError, messageOf } from '../../protocol/errors.js';

/** A Markdown file taken apart. */
export interface Markdown {
  fields: Record<string, unknown>;
  body: string;
  lineOf(field: string): number;
}

export type Warn = (line: number, message: string) => void;

/** Blank space, an HTML comment or a `#` line. */
const PREAMBLE = /\s+|<!--[\s\S]*?-->|#.*/y;
const OPENING = /^---\s*$/;
const CLOSING = /^(---|\.\.\.)\s*$/;
const PROSE_FIELD =
  /^(description|displayName|deprecatedMessage|argument-hint|when_to_use|compatibility|license):[ \t]+(\S.*)$/i;
/** A setting that is indented by mistake must stay an error, and not become part of the prose above it. */
const SETTING =
  /^\s+(side.?effects?|requires?(.?approval)?|idempotent|scopes?|(allowed-|available)?tools)\s*:/i;
/** Text that YAML would refuse or cut short: a colon, a `#12`, a leading backtick, or `[this] [form]`. */
const NEEDS_QUOTES = /^[^"'|>[{&#].*(:(\s|$)|\s#\S)|^[`@]|^\*\*|^\[[^\]]*\]\s*[^\s#\],]/;
/** Prose that only begins like YAML of another kind: `"Ship it" requests`, or `*Always* use`. */
const FALSE_START = /^("(\\.|[^"\\])*"|'([^']|'')*'(?!')|\*[^*\s][^*]*\*)\s*[^\s#]/;
/** Claude Code's way to grant every tool, which YAML takes for an alias. */
const EVERY_TOOL = /^((?:allowed-)?tools:[ \t]+)\*(?=\s*$)/;
/** No-break spaces from a web page, where YAML needs a space or would keep them in a name. */
const PASTED_SPACES = /(?<=^|[ :,[{-])\u00A0+|(?<!\u00A0)\u00A0+(?=$|[ ,\]}])/g;
/** Text that YAML may take for a number, so that `1.10` would become 1.1. */
const TEXT_FIELDS = ['name', 'version', 'description'];

export function errorAt(line: number, message: string): GanglionError {
  return new GanglionError('INVALID_DESCRIPTOR', message, { details: { line } });
}

/** @returns nothing if there is no front matter. @throws with `details.line` if it is malformed. */
export function parseMarkdown(source: string, warn: Warn): Markdown | undefined {
  const text = source.replace(/\r+\n?/g, (ends) => (ends.endsWith('\n') ? '\n' : '\n'.repeat(ends.length)));
  let start = 0;
  for (PREAMBLE.lastIndex = 0; PREAMBLE.test(text); ) start = PREAMBLE.lastIndex;
  const opening = text.slice(0, start).split('\n').length;
  const [first = '', ...lines] = text.slice(start).split('\n');
  if (!OPENING.test(first)) return undefined;
  const end = lines.findIndex((line) => CLOSING.test(line));
  if (end < 0) throw errorAt(opening, 'The front matter is never closed. End it with a line of "---".');

  const head = lines
    .slice(0, end)
    .map((line) =>
      line.replace(PASTED_SPACES, ({ length }) => ' '.repeat(length)).replace(EVERY_TOOL, '$1"*"'),
    );
  const yaml = quoteProse(head, (line, message) => warn(opening + line, message));
  const lineCounter = new LineCounter();
  const document = parseDocument(yaml.join('\n'), {
    lineCounter,
    prettyErrors: false,
    merge: true,
    logLevel: 'error',
  });
  const lineAt = (offset: number) => opening + lineCounter.linePos(offset).line;
  const [error] = document.errors;
  if (error) throw errorAt(lineAt(error.pos[0]), `The front matter is not valid YAML: ${error.message}`);
  const { contents } = document;
  if (!isMap(contents)) throw errorAt(opening, 'The front matter must be lines of "key: value".');

  const fields = fieldsOf(document, opening);
  for (const key of TEXT_FIELDS) {
    const node = document.get(key, true);
    if (isScalar(node) && typeof node.value === 'number') fields[key] = node.source;
  }
  const lineOf = (field: string): number => {
    const path = field.split('.');
    const key = contents.items.find((pair) => String(pair.key) === path[0])?.key;
    const node = (path.length > 1 && document.getIn(path, true)) || key;
    return isNode(node) && node.range ? lineAt(node.range[0]) : opening;
  };
  return {
    fields,
    body: lines
      .slice(end + 1)
      .join('\n')
      .trim(),
    lineOf,
  };
}

function fieldsOf(document: Document, line: number): Record<string, unknown> {
  try {
    return document.toJS();
  } catch (error) {
    // An alias is only resolved now, and may lead nowhere.
    throw errorAt(line, `The front matter is not valid YAML: ${messageOf(error)}`);
  }
}

const continues = (line?: string) => line !== undefined && !/^\S|^\s+#\s/.test(line) && !SETTING.test(line);

/** Quotes prose that people write unquoted although YAML forbids it. Every line keeps its number. */
function quoteProse(lines: string[], warn: Warn): string[] {
  const result = [...lines];
  for (const [at, line] of lines.entries()) {
    const [, key, value] = PROSE_FIELD.exec(line) ?? [];
    if (value === undefined) continue;
    let stop = at + 1;
    while (continues(lines[stop])) stop++;
    const continued = lines.slice(at + 1, stop);
    const prose = [value, ...continued]
      .map((part) => part.trim())
      .filter(Boolean)
      .join(' ');
    if (!NEEDS_QUOTES.test(prose) && !FALSE_START.test(prose)) continue;
    result.fill('', at + 1, at + 1 + continued.length);
    result[at] = `${key}: ${JSON.stringify(prose)}`;
    warn(at + 1, `The ${key} was read as plain text. Put it in quotes, as YAML requires.`);
  }
  return result;
}
