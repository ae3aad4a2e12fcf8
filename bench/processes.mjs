import { fork } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));

/** Some peers need Node 22, so every contender runs on it. */
export const NODE = [here('node_modules/node/bin/node'), process.execPath].find(existsSync);

const QUIET = { OPENAI_AGENTS_DISABLE_TRACING: '1', LANGSMITH_TRACING: 'false', DO_NOT_TRACK: '1' };

/** Starts a script in a scratch folder of its own. The script answers `call` through {@link serve}. */
export function start(script, argument) {
  const cwd = mkdtempSync(join(tmpdir(), 'ganglion-bench-'));
  const env = { PATH: process.env.PATH, ...QUIET };
  const child = fork(here(script), [JSON.stringify(argument ?? null)], {
    cwd,
    env,
    execPath: NODE,
    execArgv: ['--expose-gc'],
  });
  const exited = once(child, 'exit');
  const next = async () => {
    const [message] = await Promise.race([
      once(child, 'message'),
      exited.then(() => [{ error: 'it exited' }]),
    ]);
    if (message.error) throw new Error(`${script}: ${message.error}`);
    return message.result;
  };
  const ready = next();
  return {
    ready,
    async call(name, ...args) {
      await ready;
      child.send({ name, args });
      return next();
    },
    async stop() {
      child.kill('SIGKILL');
      await exited;
      rmSync(cwd, { recursive: true, force: true });
    },
  };
}

/** The other end of {@link start}: says `hello`, then answers calls to `methods`. */
export function serve(methods, hello) {
  process.on('disconnect', () => process.exit());
  process.on('message', async ({ name, args }) => {
    try {
      process.send({ result: await methods[name](...args) });
    } catch (error) {
      process.send({ error: error.stack });
    }
  });
  process.send({ result: hello });
}

export const argument = () => JSON.parse(process.argv[2]);

/** Runs `work` with processes that are stopped afterwards, whatever happens. */
export async function using(processes, work) {
  try {
    return await work(processes);
  } finally {
    await Promise.all(Object.values(processes).map((child) => child.stop()));
  }
}
