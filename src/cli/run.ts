import { failedOutput, idsOf } from '../agent/run/request.js';
import type { Config } from '../config/config.js';
import type { Engine } from '../engine.js';
import { type ErrorCode, type ErrorInfo, errorInfo, messageOf, toErrorInfo } from '../protocol/errors.js';
import type { EngineOutput } from '../protocol/output.js';
import { printable, printableJson } from '../util/printable.js';
import { delay } from '../util/waiting.js';
import { type AgentFlags, chosenSession, openAgent } from './agent.js';
import { installApprovals } from './approvals/index.js';
import { prepareImagePath, saveImage } from './images.js';
import { onInterrupt } from './interrupt.js';
import { type PromptFlags, readPrompt } from './prompt.js';
import { type Output, Terminal } from './render/terminal.js';
import { renderTurn } from './render/turn.js';

export interface RunFlags extends AgentFlags, PromptFlags {
  output?: 'text' | 'json' | 'markdown';
  saveImage?: string;
  yes?: boolean;
}

const EXIT = { success: 0, failed: 1, usage: 2, partial: 3, brokenPipe: 141 } as const;
const INSPECTOR_STAYS_MS = 86_400_000;
const USAGE_ERRORS: ErrorCode[] = ['INVALID_CONFIG', 'INVALID_INPUT', 'INPUT_TOO_LARGE'];

/** `ganglion run`: the answer goes to stdout, and everything else to stderr. */
export async function run(words: string[], flags: RunFlags): Promise<void> {
  const { output: format = 'text' } = flags;
  const terminal = new Terminal({ ...flags, stdout: format === 'text' ? process.stdout : reserveStdout() });
  const stop = new AbortController();
  const cancel = (exitCode: number) => {
    process.exitCode ??= exitCode;
    stop.abort();
  };
  // The reader of a pipe may leave early, as `head` does.
  process.stdout.on('error', () => cancel(EXIT.brokenPipe));
  process.stderr.on('error', () => {});

  let engine: Engine | undefined;
  let output: EngineOutput;
  try {
    const agent = await openAgent(flags, terminal);
    const { config } = agent;
    engine = agent.engine;
    const input = await readPrompt(words, flags, config.safety.maxInputSizeBytes, terminal);
    if (flags.saveImage !== undefined) await prepareImagePath(flags.saveImage);
    onInterrupt(cancel);
    if (flags.yes) approveAll(engine);
    else installApprovals(engine, config, terminal);
    const sessionId = await chosenSession(engine.sessions, flags, terminal);
    const stream = engine.runStream(input, { sessionId, effort: flags.effort, signal: stop.signal });
    output = await renderTurn(stream, terminal, { ...flags, answer: format === 'text' });
    await saveImages(output, flags.saveImage, config, terminal, stop.signal);
  } catch (thrown) {
    terminal.note(`ganglion: ${messageOf(thrown)}`, 'red');
    output = unstarted(toErrorInfo(thrown), flags);
  }

  if (format === 'json') terminal.write(`${printableJson(output, 2)}\n`);
  if (format === 'markdown' && output.status !== 'failed') terminal.write(printable(output.content));
  terminal.endLine();
  process.exitCode ??= exitCodeOf(output);
  await engine?.dispose();
  // A short run is over before anyone has opened the page.
  if (flags.inspect && process.stderr.isTTY && process.exitCode !== EXIT.usage && !stop.signal.aborted) {
    terminal.note('The inspector stays open. Ctrl+C ends it.', 'dim');
    await delay(INSPECTOR_STAYS_MS, stop.signal).catch(() => {});
  }
}

/** Ends a `run` whose command line could not be parsed. The parser has already said why on stderr. */
export function refuseUsage(message: string, flags: RunFlags): void {
  const output = unstarted(errorInfo('INVALID_INPUT', message), flags);
  if (flags.output === 'json') console.log(printableJson(output, 2));
  process.exitCode = EXIT.usage;
}

function unstarted(error: ErrorInfo, { session }: RunFlags): EngineOutput {
  return failedOutput(idsOf({ sessionId: session }, 'streaming'), error);
}

function exitCodeOf({ status, error }: EngineOutput): number {
  return status === 'failed' && error && USAGE_ERRORS.includes(error.code) ? EXIT.usage : EXIT[status];
}

/** Sends whatever a configuration, hook or tool prints to stderr. @returns the only way left to stdout. */
function reserveStdout(): Output {
  const { stdout, stderr } = process;
  const write = stdout.write.bind(stdout);
  stdout.write = stderr.write.bind(stderr);
  return { write, isTTY: stdout.isTTY };
}

function approveAll(engine: Engine): void {
  engine.onApproval(() => true);
  engine.onPlanReview(() => ({ action: 'approve' }));
}

async function saveImages(
  { metadata: { generatedImages: images = [] }, status }: EngineOutput,
  path: string | undefined,
  { tools: { web } }: Config,
  terminal: Terminal,
  signal: AbortSignal,
): Promise<void> {
  if (path === undefined) {
    if (images.length > 0) terminal.note('The answer has images. --save-image <path> saves them.', 'dim');
    return;
  }
  if (images.length === 0 && status !== 'failed')
    terminal.note('warning: the model made no image to save.', 'yellow');
  for (const [index, image] of images.entries()) {
    try {
      terminal.note(`Saved ${await saveImage(image, path, { isFirst: index === 0, web, signal })}`, 'dim');
    } catch (error) {
      terminal.note(`ganglion: image ${index + 1} was not saved: ${messageOf(error)}`, 'red');
      process.exitCode ??= EXIT.failed;
    }
  }
}
