// `npm start`: an agent answers a question about this repository, with a tool that a neuron serves.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { Engine, type EngineConfig, type StreamChunk, startInspectorRelay } from 'ganglion';
import { startNats, startRedis } from '../../scripts/servers/launch.js';
import { repoNeuron } from './neuron.js';
import { scriptedModel } from './scripted-model.js';

const QUESTION = 'Which files are in src/machines, and which is the longest?';

const cleanups: (() => unknown)[] = [];

try {
  const { cluster, inspect } = parseArgs({
    options: { cluster: { type: 'boolean' }, inspect: { type: 'boolean' } },
  }).values;
  const relay = inspect ? await startInspectorRelay() : undefined;
  if (relay) console.log(`Stately inspector: ${relay.url}`);
  const key = ['OPENAI_API_KEY', 'ANTHROPIC_API_KEY'].find((name) => process.env[name]);
  console.log(
    key
      ? `Using the model that ${key} gives access to.`
      : 'Using a scripted model. Set OPENAI_API_KEY or ANTHROPIC_API_KEY for a real one.',
  );
  const config: EngineConfig = {
    inspect: relay?.inspect,
    providers: key ? {} : { mock: scriptedModel() },
    sessions: { strictOwners: true },
  };
  const engine = await (cluster ? startCluster(config) : startEmbedded(config));

  console.log(`\n> ${QUESTION}\n`);
  for await (const chunk of engine.runStream(QUESTION)) {
    process.stdout.write(render(chunk));
    if (chunk.type === 'error') process.exitCode = 1;
  }
  if (relay && process.stdin.isTTY) {
    console.log('The inspector stays open. Enter ends it.');
    await once(process.stdin, 'data');
    process.stdin.pause();
  }
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exitCode = 1;
} finally {
  for (const cleanup of cleanups.reverse()) await cleanup();
}

async function startEmbedded(config: EngineConfig): Promise<Engine> {
  const engine = new Engine(config);
  const neuron = repoNeuron(engine.neuronTransport(), config.inspect);
  cleanups.push(
    () => engine.dispose(),
    () => neuron.stop(),
  );
  await neuron.start();
  console.log('The engine and its neuron share this process; no server is running.');
  return engine;
}

async function startCluster(config: EngineConfig): Promise<Engine> {
  const nats = await startNats();
  cleanups.push(nats.stop);
  const redis = await startRedis();
  cleanups.push(redis.stop);
  const engine = new Engine({ ...config, bus: { url: nats.url }, store: { url: redis.url } });
  cleanups.push(() => engine.dispose());

  const env = {
    ...process.env,
    NATS_URL: nats.url,
    NEURON_TOKEN: await engine.issueToken({ service: true }),
  };
  const worker = fork(fileURLToPath(new URL('worker.ts', import.meta.url)), { env });
  const exited = once(worker, 'exit');
  cleanups.push(() => {
    if (worker.connected) worker.disconnect();
    return exited;
  });
  const [news] = await Promise.race([once(worker, 'message'), exited]);
  if (news !== 'ready') throw new Error('The neuron process ended before it was ready.');
  console.log(`NATS is at ${nats.url}, Redis at ${redis.url}, and the neuron in process ${worker.pid}.`);
  return engine;
}

function render(chunk: StreamChunk): string {
  switch (chunk.type) {
    case 'phase-enter':
      return `${chunk.phase === 'validation' ? '\n\n' : ''}[${chunk.phase}]\n`;
    case 'tool-call-start':
      return `  calling ${chunk.tool} ${chunk.argumentsPreview}\n`;
    case 'progress':
      return `  ${chunk.message}\n`;
    case 'tool-call-end':
      return `  ${chunk.success ? `done in ${chunk.durationMs} ms` : chunk.errorMessage}\n\n`;
    case 'delta':
      return chunk.content;
    case 'reset':
      return '\n(starting again)\n';
    case 'error':
      return `\n${chunk.error.message}\n`;
    case 'done':
      return `\n${chunk.output.status}: ${chunk.output.metadata.tokenUsage.total} tokens in ${chunk.output.metadata.durationMs} ms\n`;
    default:
      return '';
  }
}
