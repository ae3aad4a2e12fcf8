import { join } from 'node:path';
import { SessionLibrary } from '../../actors/sessions/library.js';
import { GanglionError } from '../../protocol/errors.js';
import { randomId } from '../../protocol/ids.js';
import { openStore } from '../../store/open.js';
import { type AgentFlags, chosenSession, openAgent } from '../agent.js';
import { installApprovals } from '../approvals/index.js';
import { loadConfig } from '../config-file.js';
import { terminalLogger } from '../render/diagnostics.js';
import { Terminal } from '../render/terminal.js';
import { Chat } from './chat.js';
import { InputHistory } from './input-history.js';
import { Interrupts } from './interrupts.js';
import { pipedLines } from './piped-lines.js';
import { exportSession, sessionTable } from './sessions.js';
import { TypedLines } from './typed-lines.js';

export interface ChatFlags extends AgentFlags {
  history?: boolean;
  export?: string;
}

/** `ganglion chat`: answers and listings go to stdout, and everything else to stderr. */
export async function chat(flags: ChatFlags): Promise<void> {
  const terminal = new Terminal(flags);
  const interrupts = new Interrupts();
  // The reader of a pipe may leave early, as `head` does, and a terminal may be closed.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => interrupts.quit('SIGPIPE'));
  if (flags.history || flags.export !== undefined) return browse(flags, terminal);

  const { engine, config } = await openAgent(flags, terminal);
  interrupts.listen(terminal.interactive);
  try {
    installApprovals(engine, config, terminal);
    terminal.status('Starting');
    await engine.start().finally(() => terminal.status());
    const chat = new Chat(engine, config, terminal, flags, interrupts);
    await chat.enter((await chosenSession(engine.sessions, flags, terminal)) ?? randomId());

    if (terminal.interactive) {
      terminal.note('/help lists the commands, and Ctrl+D exits.', 'dim');
      const history = new InputHistory(join(config.dataDir, 'chat-history'), terminal);
      await chat.converse(new TypedLines(terminal, history, interrupts));
      await chat.sayHowToResume();
    } else {
      const lines = pipedLines(process.stdin, config.safety.maxInputSizeBytes, interrupts.quitting);
      if (!(await chat.converse(lines))) process.exitCode ??= 1;
    }
  } finally {
    await engine.dispose();
  }
}

/** `--history` and `--export` open the store alone, so they need no model, key or MCP server. */
async function browse(flags: ChatFlags, terminal: Terminal): Promise<void> {
  const config = await loadConfig(flags);
  const store = await openStore(config, randomId(), terminalLogger(terminal, config.logLevel));
  try {
    const library = new SessionLibrary(async () => store.journals);
    if (flags.history) terminal.write(await sessionTable(library));
    if (flags.export === undefined) return;
    const sessionId = flags.session || (await library.list({ limit: 1 }))[0]?.sessionId;
    if (sessionId === undefined)
      throw new GanglionError('NOT_FOUND', 'There is no session to export. Start one with "ganglion chat".');
    terminal.note(await exportSession(library, sessionId, flags.export));
  } finally {
    await store.close();
  }
}
