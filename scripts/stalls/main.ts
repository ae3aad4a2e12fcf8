/** Sends the worst requests to a node with a small heap. Fails if one holds its event loop for a second, or kills it. */
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { TRIALS, type Trial } from './requests.js';

const HEAP_MIB = 256;
const MAX_STALL_MS = 1_000;
const PATIENCE_MS = 180_000;

/** A model that answers `{}` to anything. */
const model = createServer((request, response) => {
  const chunk = { id: 'c', choices: [{ index: 0, delta: { content: '{}' }, finish_reason: 'stop' }] };
  request.resume().on('end', () => {
    response.writeHead(200, { 'content-type': 'text/event-stream' });
    response.end(`data: ${JSON.stringify(chunk)}\n\ndata: [DONE]\n\n`);
  });
}).listen(0, '127.0.0.1');
await once(model, 'listening');
const address = model.address();
const baseURL = `http://127.0.0.1:${typeof address === 'object' && address?.port}/v1`;

interface Node {
  child: ChildProcess;
  url: string;
  tokens: string[];
  ended: Promise<unknown>;
}

async function startNode(): Promise<Node> {
  const dataDir = mkdtempSync(join(tmpdir(), 'ganglion-stalls-'));
  const config = {
    dataDir,
    logLevel: 'silent',
    providers: { openai: { apiKey: 'unused', baseURL, api: 'chat' } },
    models: { capabilityMapping: { 'high-reasoning': { provider: 'openai', model: 'm' } } },
  };
  const child = fork(new URL('./node.mjs', import.meta.url), [JSON.stringify(config)], {
    execArgv: [
      `--max-old-space-size=${HEAP_MIB}`,
      ...process.execArgv.filter((flag) => flag.includes('-prof')),
    ],
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  });
  const ended = once(child, 'exit').then(() => rmSync(dataDir, { recursive: true, force: true }));
  const [ready] = await once(child, 'message');
  return { child, ended, ...ready };
}

/** The status of the answer, and the code of its error if it has one. */
async function post(
  { url }: Node,
  token: string | undefined,
  path: string,
  body: Buffer<ArrayBuffer> | string,
) {
  try {
    const response = await fetch(url + path, {
      method: 'POST',
      headers: { authorization: `Bearer ${token}`, 'content-type': 'application/json' },
      body,
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    const text = await response.text();
    const outcome = [response.status, /"code":"(\w+)"/.exec(text)?.[1]].filter(Boolean).join(' ');
    return text.length > 20_000 ? `${outcome} (an answer of ${text.length} characters)` : outcome;
  } catch (error) {
    return `no answer (${error instanceof Error && (error.cause ?? error.message)})`;
  }
}

/** Sends a trial as one user, and then an ordinary request as another. It gives no stall if the node has died. */
async function attempt(node: Node, { path, body, times = 1, together }: Trial) {
  const bytes = Buffer.from(body());
  const answers: Promise<string>[] = [];
  while (answers.length < times) {
    answers.push(post(node, node.tokens[0], path, bytes));
    if (!together) await answers.at(-1);
  }
  const outcomes = [...new Set(await Promise.all(answers))].join(', ');
  const isServing = (await post(node, node.tokens[1], '/v1/sessions', '{"input":"hi"}')) === '200';
  if (!isServing) return { outcomes };
  node.child.send('report');
  const [{ stallMs }] = await once(node.child, 'message');
  return { outcomes, stallMs: Number(stallMs) };
}

const filter = new RegExp(process.argv[2] ?? '');
const trials = TRIALS.filter(({ name }) => filter.test(name));
let node = await startNode();
let [longest, failures] = [0, 0];
for (const trial of trials) {
  const { outcomes, stallMs } = await attempt(node, trial);
  const hasFailed = stallMs === undefined || stallMs >= MAX_STALL_MS || outcomes.includes('an answer of');
  const figure = stallMs === undefined ? 'died' : `${stallMs} ms`;
  console.log(`${hasFailed ? 'FAIL' : '    '} ${figure.padStart(8)}  ${trial.name}: ${outcomes}`);
  longest = Math.max(longest, stallMs ?? 0);
  failures += Number(hasFailed);
  // What a node keeps of one trial would have it refuse the next unread.
  if (stallMs === undefined || /\b20\d\b/.test(outcomes)) {
    if (stallMs === undefined) node.child.kill('SIGKILL');
    else node.child.disconnect();
    await node.ended;
    node = await startNode();
  }
}
node.child.disconnect();
await node.ended;
model.close().closeAllConnections();
console.log(
  `${trials.length} trials under a heap of ${HEAP_MIB} MiB: ${failures} failed. The longest stall was ${longest} ms.`,
);
process.exitCode = Number(failures > 0);
