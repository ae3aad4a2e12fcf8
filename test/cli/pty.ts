import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { expect, onTestFinished } from 'vitest';
import { CLI } from '../support/processes.js';

const RELAY = 'import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))';
const hasPython = spawnSync('python3', ['--version']).status === 0;

/** Node cannot open a pseudo-terminal. Python can on any system, and `script` on any Linux. */
function relayed(words: string[]) {
  const line = words.map((word) => `'${word.replaceAll("'", "'\\''")}'`).join(' ');
  return hasPython ? ['python3', ['-c', RELAY, ...words]] : ['script', ['-qec', `exec ${line}`, '/dev/null']];
}

/** The built CLI in a real pseudo-terminal. */
export function inTerminal(args: string[], { cwd, env = {} }) {
  const child = spawn(...relayed([process.execPath, ...CLI, ...args]), {
    cwd,
    env: { ...process.env, TERM: 'xterm', NO_COLOR: '', ...env },
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  let seen = 0;
  const terminal = {
    screen: '',
    exited: once(child, 'close').then(([code]) => code),
    type: (keys: string) => void child.stdin.write(keys),
    /** Waits for text that comes after what was last waited for. */
    async shows(text: string) {
      await expect.poll(() => terminal.screen.slice(seen), { timeout: 20_000 }).toContain(text);
      seen = terminal.screen.indexOf(text, seen) + text.length;
    },
    async answer(question: string, keys: string) {
      await terminal.shows(question);
      terminal.type(keys);
    },
  };
  child.stdout.setEncoding('utf8').on('data', (text) => {
    terminal.screen += text;
  });
  return terminal;
}
