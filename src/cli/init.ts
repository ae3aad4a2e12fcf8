import { appendFileSync, existsSync, lstatSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { z } from 'zod';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { parseOrThrow } from '../protocol/validation.js';
import { KEY_VARIABLES } from '../providers/families.js';
import { readIfExists } from '../store/local/files.js';
import { printable } from '../util/printable.js';
import { ask } from './approvals/question.js';
import { CONFIG_NAMES } from './config-file.js';
import { EXIT_INTERRUPTED } from './interrupt.js';
import { Terminal } from './render/terminal.js';
import { configTemplate, PROVIDERS, type Provider, TEMPLATES } from './templates/config.js';
import { EXAMPLES } from './templates/examples.js';
import { DESCRIPTOR_FOLDERS, missingIgnores } from './templates/gitignore.js';

const STORE = '.ganglion';
const CONFIG = 'ganglion.config.ts';

const flagsSchema = z.object({
  template: z.enum(TEMPLATES).default('minimal'),
  provider: z.enum(PROVIDERS).default('mock'),
  path: z.string().default('.'),
  force: z.boolean().default(false),
  examples: z.boolean().default(true),
});

export type InitFlags = z.input<typeof flagsSchema>;

const say = (line: string) => console.log(printable(line));

/** `ganglion init`: writes a configuration, the descriptor folders and `.gitignore` entries. */
export async function init(flags: InitFlags): Promise<void> {
  const { template, provider, path, force, examples } = parseOrThrow(
    flagsSchema,
    flags,
    'INVALID_INPUT',
    'flags',
  );
  const root = resolve(path);
  const files: [name: string, text: string][] = [[CONFIG, configTemplate(template, provider)]];
  if (examples)
    for (const [name, text] of Object.entries(EXAMPLES[template])) files.push([`${STORE}/${name}`, text]);

  // Every question comes before the first write, so Ctrl+C leaves the folder as it was.
  const { interactive } = new Terminal();
  const kept: string[] = [];
  for (const [name, text] of force ? [] : files) {
    const question = inFolder(root, () => questionBefore(root, name, text));
    if (question === undefined) continue;
    const answer = interactive ? await ask(`${question} [y/N] `) : { line: '' };
    if (answer === 'interrupted') {
      process.exitCode = EXIT_INTERRUPTED;
      return;
    }
    if (answer === 'closed' || !/^y(es)?$/i.test(answer.line)) kept.push(name);
  }

  inFolder(root, () => {
    for (const folder of DESCRIPTOR_FOLDERS) mkdirSync(join(root, STORE, folder), { recursive: true });
    for (const [name, text] of files)
      report(kept.includes(name) ? 'skipped' : write(join(root, name), text), name);
    ignoreStore(root);
  });
  if (kept.length > 0 && !interactive) {
    const message = `Skipped ${kept.join(', ')}, to keep what you have. Pass --force to overwrite.`;
    throw new GanglionError('INVALID_INPUT', message);
  }
  if (!kept.includes(CONFIG)) say(nextStep(root, provider));
}

/** What to ask before writing a file, if writing it would displace something of the user's. */
function questionBefore(root: string, name: string, text: string): string | undefined {
  const path = join(root, name);
  if (isTaken(path)) return holds(path, text) ? undefined : `Overwrite ${name}?`;
  const other = name === CONFIG && CONFIG_NAMES.find((config) => existsSync(join(root, config)));
  return other ? `Write ${name}, which will be used in place of ${other}?` : undefined;
}

const isTaken = (path: string) => lstatSync(path, { throwIfNoEntry: false }) !== undefined;
const holds = (path: string, text: string) => readIfExists(path)?.replaceAll('\r\n', '\n') === text;
const report = (outcome: string, name: string) => say(`${outcome.padEnd(9)} ${name}`);

function write(path: string, text: string): string {
  if (holds(path, text)) return 'unchanged';
  const outcome = isTaken(path) ? 'replaced' : 'created';
  mkdirSync(dirname(path), { recursive: true });
  // A link is replaced, and what it points to is left alone.
  rmSync(path, { force: true });
  writeFileSync(path, text);
  return outcome;
}

function ignoreStore(root: string): void {
  // Git reads no .gitignore that is a link or in UTF-16, so the store then gets one of its own.
  const usual = join(root, '.gitignore');
  const isUsable = !isTaken(usual) || (lstatSync(usual).isFile() && !readIfExists(usual)?.includes('\0'));
  const name = isUsable ? '.gitignore' : `${STORE}/.gitignore`;
  const existing = readIfExists(join(root, name));
  const missing = missingIgnores(existing ?? '', isUsable ? `${STORE}/` : '/');
  if (missing) appendFileSync(join(root, name), missing);
  report(missing ? (existing === undefined ? 'created' : 'updated') : 'unchanged', name);
}

function nextStep(root: string, provider: Provider): string {
  const key = Object.entries(KEY_VARIABLES).find(([name]) => name === provider)?.[1];
  const steps = [
    ...(root === process.cwd() ? [] : [`go to ${root}`]),
    ...(key && !process.env[key] ? [`set ${key}`] : []),
    `try: ${process.env.npm_command === 'exec' ? 'npx ' : ''}ganglion run "hi"`,
  ];
  return `\nNext, ${steps.join(', then ')}`;
}

function inFolder<T>(root: string, work: () => T): T {
  try {
    return work();
  } catch (cause) {
    const message = `Cannot set up ${root} (${messageOf(cause)}). Check that --path is a writable folder.`;
    throw new GanglionError('INVALID_INPUT', message, { cause });
  }
}
