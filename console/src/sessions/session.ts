import { z } from 'zod';

const outputSchema = z.object({
  status: z.string(),
  content: z.string(),
  error: z.object({ message: z.string() }).optional(),
});

const approvalSchema = z.object({
  id: z.string(),
  tool: z.string().optional(),
  input: z.unknown().optional(),
  sideEffect: z.string().optional(),
  preview: z.string().optional(),
  plan: z.object({ steps: z.array(z.object({ id: z.string(), description: z.string() })) }).optional(),
});

const turnSchema = z.object({
  requestId: z.string(),
  messages: z.array(
    z.object({ content: z.array(z.object({ type: z.string(), text: z.string().optional() })) }),
  ),
  approvals: z.array(approvalSchema),
  output: outputSchema.optional(),
});

/** A session, as far as the conversation shows it. */
export const sessionSchema = z.object({ turnCount: z.number(), turns: z.array(turnSchema) });

export type Approval = z.output<typeof approvalSchema>;
export type Turn = z.output<typeof turnSchema>;
