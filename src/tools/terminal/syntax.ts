import { forEachChild, parse, type SyntaxNode } from 'unbash';

type Command = Extract<SyntaxNode, { type: 'Command' }>;

/** Every node of a command line, those inside substitutions included. */
export function nodesOf(line: string): SyntaxNode[] {
  const nodes: SyntaxNode[] = [parse(line)];
  for (const node of nodes) forEachChild(node, (child) => void nodes.push(child));
  return nodes;
}

/** A command's name and arguments, with their quotes removed. */
export function wordsOf({ name, args }: Command): string[] {
  return name ? [name, ...args].map((word) => (word.type === 'Word' ? word.value : word.text)) : [];
}

/** Words as one line for a pattern or a person: single spaces between them, and quotes only where a word needs them to stay one. */
export function lineOf(words: string[]): string {
  return words
    .map((word) => (/^[^\s']+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`))
    .join(' ');
}
