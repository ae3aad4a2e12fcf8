import { setMaxListeners } from 'node:events';
import { messageOf } from '../../src/protocol/errors.js';
import { Cluster } from './cluster.js';
import { Dice } from './dice.js';
import { allEnded, roundOfFaults } from './faults.js';
import { readLedger } from './ledger.js';
import { judge, type Verdict } from './verdict.js';
import { Workload } from './workload.js';

/** About how long a round of faults takes. */
const ROUND_MS = 15_000;

export const SIZES = {
  full: { runs: 1_000, tasks: 100_000, rounds: 7, maxPauseMs: 12_000, limitMs: 600_000 },
  short: { runs: 60, tasks: 2_000, rounds: 1, maxPauseMs: 2_000, limitMs: 150_000 },
};

export type Trial = typeof SIZES.full & {
  seed: number;
  /** An empty folder, for the ledger and each process's log. */
  folder: string;
  /** Modules that each node imports first. */
  preload?: string[];
  /** Ends the trial early, as its time limit does. */
  signal?: AbortSignal;
};

/** Runs work through a cluster while harming it, then judges the ledger. It leaves no process behind. */
export async function runTrial(trial: Trial): Promise<Verdict> {
  const { seed, folder, preload = [] } = trial;
  const limit = new AbortController();
  const timer = setTimeout(() => limit.abort(new Error(`took over ${trial.limitMs} ms`)), trial.limitMs);
  const signal = trial.signal ? AbortSignal.any([limit.signal, trial.signal]) : limit.signal;
  setMaxListeners(0, signal);
  const cluster = new Cluster(folder, seed, signal);
  signal.addEventListener('abort', () => void cluster.killMembers());
  try {
    await cluster.start(new Dice(seed, 'start'), preload);
    await exercise(cluster, trial);
  } catch (error) {
    cluster.note('trouble', 'trial', messageOf(error));
  } finally {
    clearTimeout(timer);
    limit.abort();
    await cluster.stop();
  }
  return judge(await readLedger(folder));
}

async function exercise(cluster: Cluster, { runs, tasks, rounds, maxPauseMs }: Trial): Promise<void> {
  let isHarming = true;
  const harm = async () => {
    try {
      for (let round = 1; round <= rounds; round++) await roundOfFaults(cluster, round, maxPauseMs);
    } finally {
      isHarming = false;
    }
  };
  const workload = new Workload(cluster, rounds * ROUND_MS, () => isHarming);
  await allEnded([harm(), workload.runs(runs), workload.tasks(tasks)]);
  await workload.audit();
}
