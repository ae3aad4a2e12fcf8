import { z } from 'zod';
import { audiencesOf } from '../../protocol/identity.js';
import type { TaskState } from '../../protocol/tasks.js';
import type { Table } from '../../store/store.js';

/** The part of a neuron's directory entry that says which tasks it takes. */
const offersSchema = z.object({
  state: z.literal('ready'),
  capabilities: z.array(z.object({ capability: z.object({ type: z.string() }), audience: z.string() })),
});

/** Tells the tasks that lack a neuron from those that only wait their turn. */
export async function markUnserved(tasks: TaskState[], directory: Table): Promise<TaskState[]> {
  if (!tasks.some(({ status }) => status === 'pending')) return tasks;
  const served = new Set(
    (await directory.entries())
      .flatMap(([, json]) => offersSchema.safeParse(JSON.parse(json)).data?.capabilities ?? [])
      .map(({ capability, audience }) => `${capability.type} ${audience}`),
  );
  const isServed = ({ type, onBehalfOf, orgId }: TaskState) =>
    audiencesOf({ userId: onBehalfOf, orgId }).some((audience) => served.has(`${type} ${audience}`));
  return tasks.map((task) =>
    task.status !== 'pending' || isServed(task) ? task : { ...task, waitingFor: 'neuron' },
  );
}
