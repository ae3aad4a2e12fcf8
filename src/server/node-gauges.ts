import type { EngineNode } from '../actors/node.js';
import type { Metrics } from '../observe/metrics.js';
import type { TaskState } from '../protocol/tasks.js';
import { withTimeout } from '../util/waiting.js';
import { TaskLabels } from './task-labels.js';

/** A scrape reads no more than this many open tasks, and as many parked ones. */
const MAX_COUNTED_TASKS = 5_000;
const COUNT_TIMEOUT_MS = 3_000;
const NEURON_STATES = ['ready', 'suspect', 'draining', 'disconnected'] as const;

/** Defines the gauges of what a node holds. @returns a function that reads them afresh. */
export function nodeGauges(metrics: Metrics, { host, router, board, gateway }: EngineNode): () => void {
  const sessions = metrics.gauge('sessions_in_memory', 'Session actors on this node.');
  const runs = metrics.gauge('runs_active', 'Runs on this node.', 'state');
  const limit = metrics.gauge('runs_limit', 'The setting sessions.maxActiveRuns.');
  const neurons = metrics.gauge('neurons', 'Neurons whose actor is on this node.', 'state');
  const leases = metrics.gauge('task_leases', "Tasks that this node's neurons hold.");
  return () => {
    const { actors, tickets } = router.sessions;
    const active = { working: 0, waiting: 0, queued: 0 };
    for (const { run } of tickets) {
      if (run) active[run.isOnlyWaiting ? 'waiting' : 'working']++;
      else active.queued++;
    }
    for (const [state, count] of Object.entries(active)) runs.set({ state }, count);
    for (const state of NEURON_STATES) neurons.set({ state }, 0);
    for (const { nodeId, state } of gateway.directory.entries())
      if (nodeId === host.nodeId) neurons.inc({ state });
    sessions.set(actors.size);
    limit.set(host.config.sessions.maxActiveRuns);
    leases.set(board.leases.size);
  };
}

/** Defines the gauges of the store's queues. @returns a function that reads them, or leaves them out if it cannot. */
export function queueGauges(
  metrics: Metrics,
  { host, gateway }: EngineNode,
): (isStoreUp: boolean) => Promise<void> {
  const tasks = metrics.gauge('tasks', 'Open and parked tasks in the store.', 'type', 'status');
  const oldest = metrics.gauge('queue_oldest_seconds', 'Age of the oldest pending task.', 'type');
  const complete = metrics.gauge('tasks_all_counted', '1 if ganglion_tasks counts every such task.');
  const labels = new TaskLabels();

  async function read(group: 'open' | 'parked', signal: AbortSignal): Promise<TaskState[]> {
    const found: TaskState[] = [];
    for await (const task of host.store.tasks.scan(group))
      if (found.push(task) === MAX_COUNTED_TASKS || signal.aborted) break;
    return found;
  }

  const readGroups = () =>
    withTimeout((signal) => Promise.all([read('open', signal), read('parked', signal)]), {
      ms: COUNT_TIMEOUT_MS,
      onTimeout: () => new Error('timed out'),
    }).catch((err: unknown) => void host.log.warn({ err }, 'could not count tasks for the metrics'));

  return async (isStoreUp) => {
    const groups = isStoreUp ? await readGroups() : undefined;
    tasks.reset();
    oldest.reset();
    complete.set(Number(groups?.every(({ length }) => length < MAX_COUNTED_TASKS) ?? false));
    const since = new Map<string, number>();
    const found = groups?.flat() ?? [];
    labels.learn(found, gateway.directory.withExpected());
    for (const task of found) {
      const { status, createdAt } = task;
      const type = labels.of(task);
      tasks.inc({ type, status });
      if (status === 'pending') since.set(type, Math.min(createdAt, since.get(type) ?? createdAt));
    }
    for (const [type, at] of since) oldest.set({ type }, Math.max(0, host.clock.now() - at) / 1000);
  };
}
