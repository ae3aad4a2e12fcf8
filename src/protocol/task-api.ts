import { z } from 'zod';
import { errorInfoSchema } from './errors.js';
import { clientFrameSchemas } from './frames.js';
import { taskStateSchema, taskStatusSchema } from './tasks.js';

/** Where a task stands. One that has ended has its `output` or its `error`. */
export const taskOutcomeSchema = z.object({
  taskId: z.string(),
  status: taskStatusSchema,
  output: z.unknown().optional(),
  error: errorInfoSchema.optional(),
});

export const taskListSchema = z.object({ tasks: z.array(taskStateSchema) });
export const taskChangeSchema = z.object({ changed: z.boolean() });

/** An event of a task's stream. `error` means that the wait failed, and says nothing about the task. */
export const taskEventSchema = z.discriminatedUnion('type', [
  z.object({ type: z.literal('accepted'), taskId: z.string() }),
  clientFrameSchemas.progress.omit({ neuronId: true, leaseId: true }),
  taskOutcomeSchema.extend({ type: z.literal('outcome') }),
  z.object({ type: z.literal('error'), error: errorInfoSchema }),
]);

export type TaskOutcome = z.output<typeof taskOutcomeSchema>;
export type TaskEvent = z.output<typeof taskEventSchema>;
