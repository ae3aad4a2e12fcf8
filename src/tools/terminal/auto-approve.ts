import type { SyntaxNode } from 'unbash';
import { lineOf, nodesOf, wordsOf } from './syntax.js';

/** Syntax that runs nothing but the words in sight. Anything else needs a person. */
const PLAIN = new Set<SyntaxNode['type']>([
  'Script',
  'Statement',
  'AndOr',
  'Pipeline',
  'Command',
  'Word',
  'Literal',
  'SingleQuoted',
  'DoubleQuoted',
  'Glob',
]);

/** Whether a line is nothing but plain commands, each of which starts with whole words that a pattern matches. */
export function isAutoApproved(line: string, patterns: readonly RegExp[]): boolean {
  // The parser knows nothing of cmd.exe.
  if (patterns.length === 0 || process.platform === 'win32') return false;
  // Shells and parsers differ on control characters and continued lines.
  if (/[^\P{Cc}\t\n]|\\\n/u.test(line)) return false;
  const anchored = patterns.map(
    ({ source, flags }) => new RegExp(`^(?:${source})(?:(?<= )|(?= |$))`, flags.replace('m', '')),
  );
  const nodes = nodesOf(line);
  const commands = nodes.filter((node) => node.type === 'Command').map((node) => lineOf(wordsOf(node)));
  return (
    nodes.every(isPlain) &&
    commands.length > 0 &&
    commands.every((command) => anchored.some((pattern) => pattern.test(command)))
  );
}

function isPlain(node: SyntaxNode): boolean {
  if (node.type === 'Script') return !('errors' in node && node.errors?.length);
  if (node.type === 'Statement') return !node.background;
  return PLAIN.has(node.type);
}
