import { createInterface } from 'node:readline';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';

const CTRL_C = '\x03';
const DISCARD_MS = 50;

/** `closed` is Ctrl+D, the end of input, or an aborted signal. `interrupted` is Ctrl+C. */
export type Reply = { line: string } | 'interrupted' | 'closed';

/** Asks on stderr and reads one line from the terminal. Keys typed before the question appears are discarded. */
export async function ask(question: string, signal?: AbortSignal): Promise<Reply> {
  const { stdin } = process;
  if (signal?.aborted || !stdin.readable) return 'closed';
  const { isRaw, readableFlowing } = stdin;
  // Raw mode also releases a half-typed line, which the terminal would otherwise hold back until Enter.
  stdin.setRawMode(true);
  try {
    if ((await typedAhead()).includes(CTRL_C)) return 'interrupted';
    return signal?.aborted || !stdin.readable ? 'closed' : await readLine(question, signal);
  } finally {
    if (stdin.readable) stdin.setRawMode(isRaw);
    if (readableFlowing) stdin.resume();
    else stdin.pause();
  }
}

async function typedAhead(): Promise<string> {
  let typed = '';
  const collect = (keys: Buffer | string) => {
    typed += keys;
  };
  process.stdin.on('data', collect).resume();
  await sleep(DISCARD_MS);
  // On a busy machine the timer can fire before the terminal has been read at all.
  await nextTurn();
  process.stdin.off('data', collect);
  return typed;
}

function readLine(prompt: string, signal?: AbortSignal): Promise<Reply> {
  const { stdin: input, stderr: output } = process;
  return new Promise((resolve) => {
    const reader = createInterface({ input, output, prompt, signal, terminal: true, historySize: 0 });
    let reply: Reply | undefined;
    const end = (given: Reply) => {
      reply ??= given;
      reader.close();
    };
    reader.once('line', (line) => end({ line: line.trim() }));
    reader.once('SIGINT', () => end('interrupted'));
    reader.once('close', () => {
      if (typeof reply !== 'object') output.write('\n');
      resolve(reply ?? 'closed');
    });
    reader.prompt();
  });
}
