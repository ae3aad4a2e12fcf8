import { setMaxListeners } from 'node:events';
import { messageOf } from '../../src/protocol/errors.js';
import { Cluster } from './cluster.js';
import { Dice } from './dice.js';
import { allEnded, type Round, roundOfFaults } from './faults.js';
import { readLedger } from './ledger.js';
import { judge, type Verdict } from './verdict.js';
import { Workload } from './workload.js';

/** About how long a round of faults takes. */
const ROUND_MS = 15_000;

interface Size {
  runs: number;
  tasks: number;
  rounds: Round[];
  maxPauseMs: number;
  limitMs: number;
}

export const SIZES: Record<'full' | 'short', Size> = {
  full: {
    runs: 1_000,
    tasks: 100_000,
    rounds: ['servers', 'processes', 'network', 'processes', 'servers', 'network', 'processes'],
    maxPauseMs: 12_000,
    limitMs: 600_000,
  },
  short: {
    runs: 60,
    tasks: 2_000,
    rounds: ['servers', 'network', 'processes'],
    maxPauseMs: 2_000,
    limitMs: 200_000,
  },
};

export interface Stage {
  limitMs: number;
  seed: number;
  /** An empty folder, for the ledger and each process's log. */
  folder: string;
  /** Modules that each node imports first. */
  preload?: string[];
  /** The nodes' `sessions.idleMs`. */
  idleMs?: number;
  /** Ends the trial early, as its time limit does. */
  signal?: AbortSignal;
}

export type Trial = Size & Stage;

/** Runs work through a cluster while harming it. */
export function runTrial(trial: Trial): Promise<Verdict> {
  return onCluster(trial, (cluster) => exercise(cluster, trial));
}

/** Starts a cluster for `act`, then judges the ledger. It leaves no process behind. */
export async function onCluster(trial: Stage, act: (cluster: Cluster) => Promise<void>): Promise<Verdict> {
  const { seed, folder, preload = [] } = trial;
  const limit = new AbortController();
  const timer = setTimeout(() => limit.abort(new Error(`took over ${trial.limitMs} ms`)), trial.limitMs);
  const signal = trial.signal ? AbortSignal.any([limit.signal, trial.signal]) : limit.signal;
  setMaxListeners(0, signal);
  const cluster = new Cluster(folder, seed, signal);
  signal.addEventListener('abort', () => void cluster.killMembers());
  try {
    await cluster.start(new Dice(seed, 'start'), preload, trial.idleMs);
    await act(cluster);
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
      for (const [index, kind] of rounds.entries()) await roundOfFaults(cluster, kind, index + 1, maxPauseMs);
    } finally {
      isHarming = false;
    }
  };
  const workload = new Workload(cluster, rounds.length * ROUND_MS, () => isHarming);
  await allEnded([harm(), workload.runs(runs), workload.tasks(tasks)]);
  await workload.audit();
}
