import type { StreamChunk } from '../../protocol/chunks.js';
import { GanglionError } from '../../protocol/errors.js';
import type { EngineOutput } from '../../protocol/output.js';
import { excerptOf } from '../../protocol/text.js';
import { Activity, describeProgress } from './activity.js';
import { AnswerWriter } from './answer.js';
import { oneLine, planLines } from './plan.js';
import type { Terminal } from './terminal.js';

export interface TurnOptions {
  /** Default: on when stdout is a terminal. Never on without colour. */
  markdown?: boolean;
  verbose?: boolean;
  debug?: boolean;
  /** `false` leaves stdout alone, for a caller that prints the output itself. */
  answer?: boolean;
}

/** With no spinner, progress is logged at most this often. */
const PROGRESS_INTERVAL_MS = 1_000;
const MAX_ERROR_CHARS = 300;

/** Shows one run as it happens: its answer, tool calls, plans and error. It answers no question. */
export async function renderTurn(
  stream: AsyncIterable<StreamChunk>,
  terminal: Terminal,
  options: TurnOptions = {},
): Promise<EngineOutput> {
  const view = new TurnView(terminal, options);
  try {
    for await (const chunk of stream) {
      if (terminal.isPaused) await terminal.resumed();
      view.show(chunk);
      if (chunk.type === 'done') return chunk.output;
    }
    throw new GanglionError('INTERNAL', 'The run ended without an output.');
  } finally {
    terminal.status();
  }
}

class TurnView {
  readonly #answer: AnswerWriter | undefined;
  readonly #activity = new Activity();
  readonly #verbose: boolean;
  #nextProgressAt = 0;

  constructor(
    private readonly terminal: Terminal,
    { markdown = terminal.isTTY, verbose, debug, answer = true }: TurnOptions,
  ) {
    this.#answer = answer ? new AnswerWriter(terminal, markdown && terminal.allowsColor) : undefined;
    this.#verbose = Boolean(verbose || debug);
    terminal.status(this.#activity.text);
  }

  show(chunk: StreamChunk): void {
    if (chunk.type === 'delta') this.#answer?.write(chunk.content);
    else this.#report(chunk);
    if (!this.terminal.hasSpinner) return;
    this.#activity.follow(chunk);
    this.terminal.status(this.#answer?.tail || this.#activity.text);
  }

  #report(chunk: StreamChunk): void {
    const { terminal } = this;
    switch (chunk.type) {
      case 'reset':
        if (this.#answer?.withdraw())
          terminal.note(`(the text above is withdrawn: ${chunk.reason})`, 'yellow');
        break;
      case 'phase-exit':
        if (chunk.phase === 'execution') this.#answer?.flush();
        if (this.#verbose) terminal.note(`phase ${chunk.phase} (${Math.round(chunk.durationMs)}ms)`, 'dim');
        break;
      case 'plan-preview':
        // A plan that waits for nobody is announced by its steps.
        if (chunk.id === undefined && !this.#verbose) break;
        this.#answer?.flush();
        terminal.note('Plan', 'bold');
        terminal.note(planLines(chunk.plan).join('\n'));
        break;
      case 'step-start':
        terminal.note(`step ${chunk.stepId}: ${oneLine(chunk.description)}`, 'cyan');
        break;
      case 'step-end':
        if (!chunk.success) terminal.note(`step ${chunk.stepId} failed`, 'red');
        break;
      case 'tool-call-start':
        if (!chunk.stepId && !chunk.agent) this.#answer?.flush();
        terminal.note(oneLine(`${nameOf(chunk)} ${chunk.argumentsPreview}`), 'dim');
        break;
      case 'tool-call-end':
        if (!chunk.success)
          terminal.note(oneLine(`${nameOf(chunk)} failed: ${shortened(chunk.errorMessage)}`), 'red');
        else if (this.#verbose)
          terminal.note(`${nameOf(chunk)} done (${Math.round(chunk.durationMs)}ms)`, 'dim');
        break;
      case 'approval-request':
        if (terminal.interactive) this.#answer?.flush();
        break;
      case 'progress':
        if (
          terminal.hasSpinner ||
          (!chunk.tool && !this.#verbose) ||
          performance.now() < this.#nextProgressAt
        )
          break;
        this.#nextProgressAt = performance.now() + PROGRESS_INTERVAL_MS;
        terminal.note(describeProgress(chunk), 'dim');
        break;
      case 'error':
        this.#answer?.flush();
        terminal.note(`ganglion: ${chunk.error.message}`, 'red');
        break;
      case 'done':
        this.#answer?.flush();
        if (chunk.output.status === 'partial')
          for (const reason of new Set(chunk.output.steps.flatMap(({ reason }) => reason ?? [])))
            terminal.note(`warning: ${reason}`, 'yellow');
        if (this.#verbose) terminal.note(summaryOf(chunk.output), 'dim');
        break;
    }
  }
}

function nameOf({ tool, agent }: { tool: string; agent?: string }): string {
  return `${agent ? `[${agent}] ` : ''}tool ${tool}`;
}

function shortened(message = ''): string {
  return excerptOf(message, 0, MAX_ERROR_CHARS);
}

function summaryOf({
  status,
  sessionId,
  metadata: { durationMs, tokenUsage, toolCalls },
}: EngineOutput): string {
  return `${status} in ${Math.round(durationMs)}ms; tokens: ${tokenUsage.total}, tool calls: ${toolCalls.length}, session: ${sessionId}`;
}
