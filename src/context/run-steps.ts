/** What a request's run records: the kinds of its steps, and their keys. */
import { z } from 'zod';
import { Key } from '../durable/keys.js';
import { Kind } from '../durable/kind.js';
import { errorInfoSchema } from '../protocol/errors.js';
import { toolMessageSchema } from '../protocol/messages.js';
import { costSchema, modelReplySchema } from '../protocol/model.js';
import { artifactSchema } from '../protocol/output.js';
import { planSchema, validationResultSchema } from '../protocol/plan.js';
import { repairSchema } from '../protocol/repairs.js';
import { chunkSchema, type Decision, decisionSchema } from '../protocol/session-wire.js';
import { jsonObject } from '../protocol/validation.js';

/** A kind whose steps record no start. */
const valueKind = <Value>(name: string, value: z.ZodType<Value>) =>
  new Kind(name, { input: z.never(), value });

/** A model call is known by its kind alone, since prompts change with every deploy. */
export const MODEL = valueKind('model', modelReplySchema);

/** What the attempts at a model call that left no reply have cost. */
export const WASTE = valueKind('waste', costSchema);

const toolOutcomeSchema = z.object({
  /** For the model. It is an error result if the call was refused or failed. */
  message: toolMessageSchema,
  error: errorInfoSchema.optional(),
  /** The message holds only part of the result. */
  clipped: z.boolean().optional(),
  artifacts: z.array(artifactSchema).optional(),
});

export type ToolOutcome = z.output<typeof toolOutcomeSchema>;

/** A call to a tool or an agent is known by its name and its final input. A call that is refused records no start. */
export const TOOL = new Kind('tool', {
  input: z.object({
    callId: z.string().optional(),
    /** As the tool gets it, with defaults filled in. */
    input: jsonObject.optional(),
    /** Set for a side effect: the digest of its name and its arguments as they were asked for. */
    fingerprint: z.string().optional(),
    /** Which attempt at the request it belongs to. */
    round: z.number().optional(),
    runsIn: z.enum(['process', 'task', 'agent']).optional(),
  }),
  value: toolOutcomeSchema,
});

/** A policy's denial of the call at the same key. The call's result comes later, after any wait for its neighbours. */
export const DENIAL = valueKind('denial', errorInfoSchema);

/** A wait for a person to decide on a tool call or a plan. It starts with the chunk that they are shown. */
export const APPROVAL = new Kind('approval', { input: chunkSchema, value: decisionSchema });

/** What a question comes to when its time is up. */
export const TIMED_OUT: Decision = {
  approved: false,
  reason: 'nobody answered in time',
  by: { through: 'timeout' },
};

/** What planning and the graph check came to. */
export const PLAN = valueKind(
  'plan',
  z.object({
    plan: planSchema,
    alternatives: z.array(planSchema).optional(),
    plannerCalls: z.number().optional(),
    needsReview: z.boolean().optional(),
    /** Why no plan could be run. */
    problem: errorInfoSchema.optional(),
  }),
);

/** What `{{request}}` stands for in the run's plans, since a hook may rewrite the request differently on replay. */
export const QUERY = valueKind('query', z.string());

/** A round of execution has begun. It has a plan only if that is not the one last adopted, as after a hook's change. */
export const ROUND = valueKind('round', z.object({ plan: planSchema.optional() }));

/** A verdict that sent the run back for another round. */
export const VERDICT = valueKind('verdict', validationResultSchema);

/** Texts that the engine added to the conversation for the model alone. */
export const NOTE = valueKind('note', z.array(z.string()));

/** The tools on offer to a thread, in order. Those of the main thread outlast the run. */
export const OFFER = valueKind('offer', z.array(z.string()));

/** The digests of texts that the run gave to its user's long-term memory, so that deleting the session can find them. */
export const MEMORIES = valueKind('memories', z.array(z.string()));

export const REPAIR = valueKind('repair', z.array(repairSchema));

/** Keys are in idempotency keys and questions' ids, so how one prints must never change. */
export const keys = {
  /** The thread whose replies and results are the conversation's history. */
  main: Key.of({ name: 'main' }),
  /** The thread of a later round's answer. */
  answer: (round: number) => Key.of({ name: 'answer', number: round }),
  planStep: (round: number, id: string) => Key.of({ name: 'plan', number: round, label: id }),
  /** The thread of the agent that the call at `callKey` starts. */
  agent: (callKey: string) => Key.of({ name: 'agent', label: callKey }, callKey),

  /** A thread's model call, from 1. */
  reply: (thread: Key, number: number) => thread.child({ number }),
  /** A reply's tool call, from 0. */
  call: (reply: Key, number: number) => reply.child({ number }),
  stepCall: (planStep: Key) => planStep.child({ name: 'call' }),
  /** A question about a call or a plan, from 0. There is another only if what was approved has changed. */
  question: (about: Key, number: number) => (number === 0 ? about : about.child({ name: 'again', number })),

  intent: Key.of({ name: 'intent' }),
  planner: (number: number) => Key.of({ name: 'planner', number }),
  adoption: (number: number) => Key.of({ name: 'adoption', number }),
  query: Key.of({ name: 'query' }),
  review: (number: number) => Key.of({ name: 'review', number }),
  round: (round: number) => Key.of({ name: 'round', number: round }),
  judge: (round: number) => Key.of({ name: 'judge', number: round }),
  /** The call that corrects an answer which does not fit its schema. */
  structure: (round: number) => Key.of({ name: 'structure', number: round }),
  /** The second try at a reply that must be JSON. */
  secondTry: (first: Key) => first.child({ name: 'repair' }),
  summary: (label: string) => Key.of({ name: 'summary', label }),

  guidance: Key.of({ name: 'guidance' }),
  memories: (label: string) => Key.of({ name: 'memories', label }),
  recall: Key.of({ name: 'recall' }),
  input: Key.of({ name: 'input' }),
};
