import { createHash } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { startNats, startRedis } from '../servers/launch.js';
import { NODE_TIMEOUT_MS } from './faults.js';
import { type Result, runTrial } from './trial.js';
import type { Violation } from './verdict.js';
import type { Rig } from './world.js';

const MAX_AT_ONCE = 150;
/** Another trial begins only after a timer of this length has fired nearly on time. */
const PACE_MS = 15;
/** A pause of this process that is longer is a second fault, which could cost a node its sessions. */
const STALL_MS = NODE_TIMEOUT_MS / 5;
const MAX_TRIES = 3;
/** What such a pause can cause by right. The other rules hold however slow the machine is. */
const TIMED: Violation['rule'][] = ['needless unknown', 'never ended'];

/** Starts NATS and Redis for the time of `use`. No trial restarts Redis, so it need not wait for its disk. */
export async function withRig<T>(product: Rig['product'], use: (rig: Rig) => Promise<T>): Promise<T> {
  const [nats, redis] = await Promise.all([startNats(), startRedis({ args: ['--appendonly', 'no'] })]);
  const dataDir = mkdtempSync(join(tmpdir(), 'ganglion-faults-'));
  try {
    return await use({ product, ports: { nats: nats.port, redis: redis.port }, dataDir });
  } finally {
    await Promise.all([nats.stop(), redis.stop()]);
    rmSync(dataDir, { recursive: true, force: true });
  }
}

/** Runs each scenario with no fault. @returns the name of a trial for each of its messages and each fault. */
export async function listTrials(rig: Rig, scenarios: string[]): Promise<string[]> {
  const names: string[] = [];
  for (const scenario of scenarios) {
    const { violations, trials } = await runTrial(rig, scenario);
    if (violations.length > 0)
      throw new Error(`${scenario} fails with no fault at all: ${JSON.stringify(violations)}`);
    names.push(...trials);
  }
  return names;
}

/** Orders names by a hash, so that a message more or less leaves the rest of a sample as it was. */
export function shuffled(names: string[], seed: number): string[] {
  const keyed = names.map(
    (name) => `${createHash('sha256').update(`${seed} ${name}`).digest('hex')} ${name}`,
  );
  return keyed.sort().map((line) => line.slice(line.indexOf(' ') + 1));
}

/** Runs as many trials at once as the machine keeps up with, until `goesOn` says false of a result. */
export async function runTrials(
  rig: Rig,
  names: string[],
  goesOn: (result: Result) => boolean = () => true,
): Promise<Result[]> {
  const waiting = names.map((name) => ({ name, tries: 1 }));
  const results: Result[] = [];
  let running = 0;
  let stalls = 0;

  async function run({ name, tries }: (typeof waiting)[number]): Promise<void> {
    const stallsBefore = stalls;
    running++;
    const result = await runTrial(rig, name).finally(() => running--);
    const { violations, hasStruck } = result;
    const isInconclusive =
      violations.length === 0
        ? !hasStruck && name.includes('/')
        : stalls > stallsBefore && violations.every(({ rule }) => TIMED.includes(rule));
    if (isInconclusive && tries < MAX_TRIES) return void waiting.unshift({ name, tries: tries + 1 });
    results.push(result);
    if (!goesOn(result)) waiting.length = 0;
  }

  while (waiting.length > 0 || running > 0) {
    const before = performance.now();
    await sleep(PACE_MS);
    const lagMs = performance.now() - before - PACE_MS;
    if (lagMs > STALL_MS) stalls++;
    const next = running < MAX_AT_ONCE && (lagMs < PACE_MS / 3 || running === 0) && waiting.shift();
    if (next) void run(next);
  }
  return results;
}
