import { posix } from 'node:path';
import type { SyntaxNode } from 'unbash';
import { lineOf, nodesOf, wordsOf } from './syntax.js';

const DISK = '/dev/(sd|hd|vd|xvd|nvme|mmcblk|r?disk|mapper/)';
const EVERYTHING = String.raw`(?=.* (-[a-qs-z]*r[a-z]*|--recursive)( |$)).* (/|~|\$HOME|\$\{HOME\}|/(bin|boot|etc|home|lib|root|usr|var|Users))[/.]*\*?( |$)`;
const SHELL = /^(ba|da|z|k)?sh$/;
const WRAPPER = /^(sudo|doas|env|command|exec|nohup|nice|time|timeout|xargs)$/;
const MAX_NESTING = 4;
const MAX_WRAPPER_WORDS = 8;
/** Wrappers, substitutions and `eval` have the same text read again. A line is refused once this much has been read. */
const MAX_READ = 2_000_000;
/** Parsing costs this many times what matching does. */
const PARSING_COST = 5;
const TOO_INVOLVED = 'it nests too much to be checked';

/** Each is tried on every command, from its program's name on. */
const BUILT_IN: [pattern: RegExp, reason: string][] = [
  [
    new RegExp(`^(rm|chmod|chown)(?= )${EVERYTHING}`, 'i'),
    'it deletes or changes all of a system or home folder',
  ],
  [/^(mkfs(\.\w+)?|mke2fs|wipefs)( |$)/, 'it formats a disk'],
  [new RegExp(`^(dd .*of=|(tee|shred) (.* )?)${DISK}`), 'it writes to a raw disk'],
  [/^(systemctl )?(shutdown|reboot|halt|poweroff)( |$)/, 'it stops the machine'],
];

/** Why a line must not run, if it must not. This catches accidents; a determined author gets round it. */
export function denialOf(line: string, configured: readonly RegExp[]): string | undefined {
  try {
    return denialWithin(line, configured, 0, { left: MAX_READ });
  } catch (error) {
    // The parser recurses.
    if (error instanceof RangeError) return TOO_INVOLVED;
    throw error;
  }
}

function denialWithin(
  line: string,
  configured: readonly RegExp[],
  depth: number,
  reading: { left: number },
): string | undefined {
  reading.left -= line.length * PARSING_COST;
  if (reading.left < 0) return TOO_INVOLVED;
  const nodes = nodesOf(line);
  const commands: string[][] = [];
  for (const node of nodes) {
    for (const words of invocationsOf(node)) {
      commands.push(words);
      reading.left -= words.reduce((sum, word) => sum + word.length + 1, 0);
    }
    if (reading.left < 0) return TOO_INVOLVED;
  }
  const texts = commands.map(lineOf);
  const own = configured.find((pattern) => [line, ...texts].some((text) => pattern.test(text)));
  if (own) return `it matches ${own} in tools.shell.denyPatterns`;
  const inner = depth < MAX_NESTING ? commands.flatMap(scriptsOf) : [];
  return (
    BUILT_IN.find(([pattern]) => texts.some((text) => pattern.test(text)))?.[1] ??
    nodes.map(dangerOf).find(Boolean) ??
    inner.map((script) => denialWithin(script, configured, depth + 1, reading)).find(Boolean)
  );
}

/** What a command may run: itself and, after a wrapper such as `sudo`, whatever starts at a later word. */
function invocationsOf(node: SyntaxNode): string[][] {
  if (node.type !== 'Command') return [];
  const words = wordsOf(node);
  const starts = WRAPPER.test(posix.basename(words[0] ?? '')) ? MAX_WRAPPER_WORDS : 1;
  return words.slice(0, starts).map((name, index) => [posix.basename(name), ...words.slice(index + 1)]);
}

/** The text that `eval` or `sh -c` would run. */
function scriptsOf([name = '', ...args]: string[]): string[] {
  if (name === 'eval') return [args.join(' ')];
  return SHELL.test(name) ? args.filter((_, index) => /^-[a-z]*c$/.test(args[index - 1] ?? '')) : [];
}

function dangerOf(node: SyntaxNode): string | undefined {
  if (node.type === 'Redirect' && node.operator.includes('>') && node.target?.value.match(`^${DISK}`))
    return 'it writes to a raw disk';
  if (node.type === 'Pipeline') {
    const stages = node.commands.flatMap(invocationsOf);
    const download = stages.findIndex(([name]) => name === 'curl' || name === 'wget');
    if (download >= 0 && stages.slice(download).some(([name = '']) => SHELL.test(name)))
      return 'it pipes a download into a shell';
  }
  if (node.type === 'Function' && node.body.type === 'BraceGroup') {
    const forksItself = node.body.body.commands.some(
      ({ command }) =>
        command.type === 'Pipeline' &&
        command.commands.every((stage) => stage.type === 'Command' && stage.name?.value === node.name.value),
    );
    if (forksItself) return 'it is a fork bomb';
  }
  return undefined;
}
