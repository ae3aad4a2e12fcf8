import type { Config } from '../../config/config.js';
import type { Engine } from '../../engine.js';
import { messageOf } from '../../protocol/errors.js';
import type { AgentFlags } from '../agent.js';
import type { Terminal } from '../render/terminal.js';
import { renderTurn, type TurnOptions } from '../render/turn.js';
import type { Interrupts } from './interrupts.js';
import { counted } from './sessions.js';
import { type CommandContext, commandIn } from './slash-commands.js';

/** A conversation at the command line. The store holds all of its state but which session it is in. */
export class Chat implements CommandContext {
  sessionId = '';

  constructor(
    readonly engine: Engine,
    readonly config: Config,
    readonly terminal: Terminal,
    private readonly options: TurnOptions & Pick<AgentFlags, 'effort'>,
    private readonly interrupts: Interrupts,
  ) {}

  async enter(sessionId: string): Promise<void> {
    const session = await this.engine.sessions.read(sessionId);
    this.sessionId = sessionId;
    this.terminal.note(
      session
        ? `Resumed session ${sessionId} (${counted(session.turns.length, 'turn')}).`
        : `New session ${sessionId}.`,
      'dim',
    );
    if (session?.anonymous)
      this.terminal.note(
        'It began as a run with no --session, so it expires when left unused. /export keeps a copy.',
        'yellow',
      );
  }

  /** Takes one line at a time until the input ends or the user leaves. @returns whether none of them failed. */
  async converse(lines: AsyncIterable<string>): Promise<boolean> {
    let succeeded = true;
    for await (const line of lines) {
      if (this.interrupts.quitting.aborted) break;
      if (line.trim() !== '' && !(await this.#take(line))) succeeded = false;
      if (this.interrupts.quitting.aborted) break;
    }
    return succeeded;
  }

  exit(): void {
    this.interrupts.quit();
  }

  async sayHowToResume(): Promise<void> {
    const { sessionId } = this;
    if (!(await this.engine.sessions.read(sessionId))) return;
    const word = /^[\w.:/@-]+$/.test(sessionId) ? sessionId : `'${sessionId.replaceAll("'", "'\\''")}'`;
    this.terminal.note(`Session saved. Continue with: ganglion chat --session ${word}`, 'dim');
  }

  async #take(line: string): Promise<boolean> {
    try {
      const command = commandIn(line);
      if (!command) return await this.#send(line);
      await command(this);
      return true;
    } catch (error) {
      this.terminal.note(`ganglion: ${messageOf(error)}`, 'red');
      return false;
    }
  }

  async #send(message: string): Promise<boolean> {
    const { engine, sessionId, terminal } = this;
    const gating = this.options.debug && gatingSummary(this.config.mcpServers, message);
    if (gating) terminal.note(gating, 'dim');
    const stream = engine.runStream(message, {
      sessionId,
      effort: this.options.effort,
      signal: this.interrupts.nextTurn(),
    });
    const { status } = await renderTurn(stream, terminal, this.options);
    terminal.endLine();
    if (terminal.interactive) terminal.note('');
    return status !== 'failed';
  }
}

/** `--debug`: which keyword-gated MCP servers a message calls for. Nothing if no server is gated. */
function gatingSummary(servers: Config['mcpServers'], message: string): string | undefined {
  const text = message.toLowerCase();
  const states = Object.entries(servers)
    .filter(([, server]) => server.expandOnKeywordMatch && !server.disabled)
    .map(([name, { keywords = [] }]) => {
      const hit = keywords.find((word) => text.includes(word.toLowerCase()));
      return hit === undefined ? `${name} not matched` : `${name} activated by "${hit}"`;
    });
  return states.length > 0 ? `gated MCP servers: ${states.join(', ')}` : undefined;
}
