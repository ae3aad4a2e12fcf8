import { z } from 'zod';
import { taskListSchema } from '../../../src/protocol/task-api.js';
import type { TaskState, TaskStatus } from '../../../src/protocol/tasks.js';
import { get } from '../api.js';

/** The most tasks of one status that the API lists. */
export const MAX_TASKS = 1_000;

const neuronSchema = z.object({
  neuronId: z.string(),
  state: z.string(),
  capabilities: z.array(z.object({ type: z.string(), concurrency: z.number() })),
});

export type Neuron = z.output<typeof neuronSchema>;

export interface FleetState {
  neurons: Neuron[];
  pending: TaskState[];
  leased: TaskState[];
  parked: TaskState[];
}

export async function loadFleet(signal: AbortSignal): Promise<FleetState> {
  const tasks = async (status: TaskStatus) =>
    (await get(`/v1/tasks?status=${status}&limit=${MAX_TASKS}`, taskListSchema, signal)).tasks;
  const [{ neurons }, pending, assigned, running, parked] = await Promise.all([
    get('/v1/neurons', z.object({ neurons: z.array(neuronSchema) }), signal),
    tasks('pending'),
    tasks('assigned'),
    tasks('running'),
    tasks('parked'),
  ]);
  return { neurons, pending, leased: [...assigned, ...running], parked };
}
