// Makes test/fixtures/release-0.1.0 by running that release. The README there has the commands.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { Redis } from 'ioredis';
import { startRedis } from '../../scripts/servers/launch.js';
import { dumpRedis } from '../support/redis-dump.js';
import { startStrictServer } from '../support/strict/server.js';
import { outcomesOf, RECORDED_PROGRAMS } from './recorded-programs.js';
import { registerProgram, respond, STORED_CONFIG, TOKEN_OPTIONS } from './stored-program.js';
import { fillTasks } from './stored-tasks.js';

const RELEASE = 'bafe394';
const DAY_MS = 86_400_000;
const ANIMALS = ['Aardvarks', 'Badgers', 'Cranes', 'Dingoes', 'Egrets', 'Ferrets', 'Geckos', 'Herons'];

const [checkout, target] = process.argv.slice(2).map((path) => resolve(path));
if (!target) throw new Error(`Give a built checkout of ${RELEASE}, and a new folder for the fixtures.`);
const head = execFileSync('git', ['rev-parse', 'HEAD'], { cwd: checkout, encoding: 'utf8' }).trim();
if (!head.startsWith(RELEASE))
  throw new Error(`${checkout} is at ${head}. Check out ${RELEASE} there, and build it.`);
mkdirSync(target);

const released = (entry: string) => import(pathToFileURL(join(checkout, 'dist', entry)).href);
const { Engine } = await released('index.js');
const { MockProviderAdapter } = await released('testing/index.js');
const { Neuron } = await released('neuron/index.js');

const scratch = mkdtempSync(join(tmpdir(), 'ganglion-fixtures-'));
const newFolder = () => mkdtempSync(join(scratch, 'folder-'));
const writeJson = (name: string, value: unknown) =>
  writeFileSync(join(target, name), `${JSON.stringify(value, null, 2)}\n`);

/** A lock names a process of this machine, so its copy names a dead one of none. */
function copy(folder: string, name: string) {
  cpSync(folder, join(target, name), {
    recursive: true,
    filter(from, to) {
      if (from.endsWith('.lock')) writeFileSync(to, '0 - crashed');
      return !from.endsWith('.lock');
    },
  });
}

async function engineOn(store: object) {
  const mock = new MockProviderAdapter(Array(200).fill(respond));
  const engine = new Engine({ ...STORED_CONFIG, ...store, providers: { mock } });
  return { engine, ran: await registerProgram(engine) };
}

async function until<Value>(read: () => Value | Promise<Value>): Promise<Value> {
  for (let tries = 0; tries < 2_000; tries++) {
    const value = await read();
    if (value) return value;
    await delay(10);
  }
  throw new Error(`This never came true: ${read}`);
}

async function recordPrograms() {
  const outcomes = {};
  for (const [name, { provider, model, settings, config, script, run }] of Object.entries(
    RECORDED_PROGRAMS,
  )) {
    const server = await startStrictServer(provider, script, { retiredModels: true });
    const workspaceRoot = newFolder();
    const engine = new Engine({
      ...config,
      logLevel: 'silent',
      dataDir: newFolder(),
      record: join(target, 'recordings', name),
      safety: { workspaceRoot },
      providers: { [provider]: { ...server.settings, ...settings } },
      models: { capabilityMapping: { 'high-reasoning': { provider, model } } },
    });
    outcomes[name] = outcomesOf(await run(engine, workspaceRoot));
    await engine.dispose();
    server.close();
  }
  writeJson('outcomes.json', outcomes);
}

/** One engine fills a store and stops. Another is left in a tool call, so a copy made then is what a crash leaves. */
async function fill(store: object) {
  const { engine } = await engineOn(store);
  const principal = { userId: 'ada' };
  for (const [index, input] of ['Hello.', 'Read the ledger.'].entries())
    await engine.run(input, { sessionId: 'finished', requestId: `r${index}`, principal });
  for (const animals of ANIMALS)
    await engine.run(`${animals} are what this is about. `.repeat(60), {
      sessionId: 'compressed',
      principal,
    });

  /** Reads a run's stream, as someone who could answer would, until it asks. */
  const question = async (chunks: AsyncIterator<{ type: string }>) => {
    for (;;) {
      const { value } = await chunks.next();
      if (value.type === 'approval-request' || value.type === 'plan-preview') return value;
      if (value.type === 'done') throw new Error(`A run ended without asking: ${JSON.stringify(value)}`);
    }
  };
  const start = (sessionId: string, input: string, options = {}) =>
    engine.runStream(input, { sessionId, requestId: 'r', ...options });
  await question(start('approval', 'Mail and pay.'));
  await question(start('agent', 'Ask the clerk.'));
  await question(start('plan', 'Plan a payment.'));
  await question(start('review', 'Plan a mailing.', { planMode: true }));
  const denied = start('denied', 'Pay, or pay less.');
  await engine.approve((await question(denied)).request, { approved: false, reason: 'Too much' });
  await question(denied);

  const neuron = new Neuron({ neuronId: 'worker', transport: engine.neuronTransport() });
  neuron.handle({ type: 'core/double', scope: 'any', concurrency: 1 }, (input: number) => input * 2);
  await neuron.start();
  await engine.tasks.run('core/double', 2, { taskId: 'completed' });
  await neuron.stop();
  for (const taskId of ['pending', 'cancelled']) await engine.tasks.submit('core/double', 21, { taskId });
  await engine.tasks.cancel('cancelled');

  const tokens = {
    valid: await engine.issueToken(TOKEN_OPTIONS),
    revoked: await engine.issueToken(TOKEN_OPTIONS),
  };
  await engine.revokeToken(tokens.revoked);
  await engine.revokeCapability('core/retired', 'It is no longer used');
  await engine.dispose();

  const { engine: doomed, ran } = await engineOn(store);
  void doomed.run('Mail and stall.', { sessionId: 'cut-off', requestId: 'r' });
  await until(() => ran.some(([name]) => name === 'stall'));
  return tokens;
}

async function sampleLocalStore() {
  const dataDir = newFolder();
  const tokens = await fill({ dataDir });
  copy(dataDir, 'local');
  return tokens;
}

async function sampleRedis() {
  const server = await startRedis();
  const tokens = await fill({ dataDir: newFolder(), store: { url: server.url } });
  const redis = new Redis(server.url);
  const lasting = [];
  // What would have expired soon after a crash, such as the node's heartbeat, is left out.
  for (const key of (await redis.keys('*')).sort()) {
    const left = await redis.pttl(key);
    if (left === -1 || left > DAY_MS) lasting.push(key);
  }
  writeJson('redis.json', await dumpRedis(redis, lasting));
  await server.stop();
  return tokens;
}

/** A task in each state, put there through the release's own store. */
async function sampleRedisTasks() {
  const server = await startRedis();
  const { RedisStore } = await import(pathToFileURL(join(checkout, 'src/store/redis/store.ts')).href);
  const limits = { retryDelayMs: 0, taskRetentionMs: 1e12, maxSettledTasks: 100, maxQueuedTasks: 100 };
  const store = await RedisStore.connect({
    url: server.url,
    prefix: 'ganglion',
    nodeId: 'old',
    commandTimeoutMs: 30_000,
    limits,
    log: console,
  });
  const seen = await fillTasks(store.tasks);
  await store.close();
  const redis = new Redis(server.url);
  writeJson('redis-tasks.json', {
    seen,
    keys: await dumpRedis(redis, (await redis.keys('*:tasks}*')).sort()),
  });
  await server.stop();
}

/** A user's saved approval, with the key that signed it. A project's would be bound to a path of this machine. */
async function sampleSavedApproval() {
  const { ApprovalStore } = await import(pathToFileURL(join(checkout, 'src/cli/approvals/store.ts')).href);
  const home = newFolder();
  process.env.HOME = home;
  await new ApprovalStore({ dataDir: newFolder(), safety: {} }).save('user', { tool: 'pay' });
  copy(join(home, '.ganglion'), 'user');
}

await recordPrograms();
writeJson('tokens.json', { local: await sampleLocalStore(), redis: await sampleRedis() });
await sampleRedisTasks();
await sampleSavedApproval();
rmSync(scratch, { recursive: true, force: true });
// Two engines still wait for their tool.
process.exit(0);
