import { unknownSession } from '../../actors/sessions/library.js';
import type { Config } from '../../config/config.js';
import type { Turn } from '../../context/transcript.js';
import type { Engine } from '../../engine.js';
import { GanglionError } from '../../protocol/errors.js';
import { randomId } from '../../protocol/ids.js';
import { nearest } from '../../protocol/validation.js';
import type { Terminal } from '../render/terminal.js';
import { counted, exportSession, messageHistory, sessionTable, statistics } from './sessions.js';

/** What a command may see and do. */
export interface CommandContext {
  readonly engine: Engine;
  readonly config: Config;
  readonly terminal: Terminal;
  readonly sessionId: string;
  enter(sessionId: string): Promise<void>;
  exit(): void;
}

interface SlashCommand {
  names: string[];
  argument?: string;
  description: string;
  run(chat: CommandContext, argument: string): void | Promise<void>;
}

const COMMANDS: SlashCommand[] = [
  { names: ['/exit', '/quit'], description: 'save the session and quit', run: (chat) => chat.exit() },
  {
    names: ['/reset', '/clear'],
    description: "clear this session's memory",
    async run({ engine, sessionId, terminal }) {
      await engine.sessions.clear(sessionId);
      terminal.note(`Cleared the memory of session ${sessionId}.`, 'dim');
    },
  },
  { names: ['/new'], description: 'start a new session', run: (chat) => chat.enter(randomId()) },
  {
    names: ['/list'],
    description: 'list the saved sessions',
    run: async ({ engine, sessionId, terminal }) =>
      terminal.write(await sessionTable(engine.sessions, sessionId)),
  },
  {
    names: ['/load'],
    argument: '<id>',
    description: 'switch to a session',
    async run(chat, sessionId) {
      if (!(await chat.engine.sessions.read(sessionId))) throw unknownSession(sessionId);
      await chat.enter(sessionId);
    },
  },
  {
    names: ['/save'],
    description: 'confirm that this session is saved',
    async run(chat) {
      const { length } = await storedTurns(chat);
      const state = length > 0 ? `is saved, with ${counted(length, 'turn')}` : 'has nothing to save yet';
      chat.terminal.note(`Session ${chat.sessionId} ${state}. Each turn is saved as it happens.`, 'dim');
    },
  },
  {
    names: ['/export'],
    argument: '<path>',
    description: 'write this session to a Markdown file',
    async run(chat, path) {
      if ((await storedTurns(chat)).length === 0)
        throw new GanglionError('NOT_FOUND', 'This session has no messages to export. Send one first.');
      chat.terminal.note(await exportSession(chat.engine.sessions, chat.sessionId, path), 'dim');
    },
  },
  {
    names: ['/history'],
    description: "show this session's messages",
    run: async (chat) => chat.terminal.write(messageHistory(await storedTurns(chat))),
  },
  {
    names: ['/stats'],
    description: 'show token usage, tool calls and the remaining budget',
    run: async (chat) => chat.terminal.write(statistics(await storedTurns(chat), chat.config.budget)),
  },
  { names: ['/help'], description: 'show these commands', run: ({ terminal }) => terminal.write(help()) },
];

const NAMES = COMMANDS.flatMap(({ names }) => names);

/**
 * The command that a line gives, or nothing for a message. A path such as `/etc/hosts` starts a message.
 * @throws for an unknown command, and for a missing or unwanted argument.
 */
export function commandIn(line: string): ((chat: CommandContext) => void | Promise<void>) | undefined {
  const [, name, rest = ''] = /^(\/[\w?-]*)(?:\s+(.*))?$/.exec(line.trim()) ?? [];
  if (name === undefined) return undefined;
  const command = COMMANDS.find(({ names }) => names.includes(name.toLowerCase()));
  if (!command) {
    const meant = /\w/.test(name) ? (completions(name)[0] ?? nearest(name, NAMES)) : '/help';
    const message = `${name} is not a command. Did you mean ${meant}? /help lists them all.`;
    throw new GanglionError('INVALID_INPUT', message);
  }
  const argument = rest.replace(/^(["'])(.*)\1$/, '$2');
  if (command.argument && !argument)
    throw new GanglionError('INVALID_INPUT', `${name} needs an argument: ${name} ${command.argument}`);
  if (!command.argument && argument)
    throw new GanglionError('INVALID_INPUT', `${name} takes no argument. Send it alone.`);
  return (chat) => command.run(chat, argument);
}

export function completions(line: string): string[] {
  return line.startsWith('/') ? NAMES.filter((name) => name.startsWith(line)) : [];
}

async function storedTurns({ engine, sessionId }: CommandContext): Promise<Turn[]> {
  return (await engine.sessions.read(sessionId))?.turns ?? [];
}

function help(): string {
  const rows = COMMANDS.map(
    ({ names, argument = '', description }) =>
      `${`${names.join(', ')} ${argument}`.padEnd(17)}${description}`,
  );
  return `${rows.join('\n')}\n\nCtrl+C cancels a turn. A second within a second exits, and a third forces the exit.\n`;
}
