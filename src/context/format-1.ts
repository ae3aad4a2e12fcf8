/**
 * Reads the records that release 0.1 made of a run, as steps of today's format. The stored ones are never changed.
 * They have no identities or labels, so those are worked out from what they show and from the form of their keys.
 */
import { z } from 'zod';
import { digestOf } from '../durable/keys.js';
import type { StepLog } from '../durable/log.js';
import { errorInfoSchema } from '../protocol/errors.js';
import type { Format1Record, ResultRecord, StartRecord } from '../protocol/journal.js';
import { toolMessageSchema } from '../protocol/messages.js';
import { modelReplySchema } from '../protocol/model.js';
import { artifactSchema } from '../protocol/output.js';
import { type Plan, planSchema } from '../protocol/plan.js';
import { chunkSchema, decisionSchema } from '../protocol/session-wire.js';
import { parseOrThrow } from '../protocol/validation.js';
import { APPROVAL, keys, MODEL, ROUND, TOOL } from './run-steps.js';

const times = { activeMs: z.number().optional(), durationMs: z.number().optional() };

const recordSchema = z.discriminatedUnion('type', [
  z.object({ type: z.literal('reply'), reply: modelReplySchema, ...times }),
  z.object({
    type: z.literal('question'),
    chunk: chunkSchema,
    plan: planSchema.optional().catch(undefined),
    ...times,
  }),
  decisionSchema.extend({ type: z.literal('approval') }),
  z.object({
    type: z.literal('tool-start'),
    tool: z.string(),
    idempotent: z.boolean().optional(),
    round: z.number().optional(),
    fingerprint: z.string().optional(),
  }),
  z.object({
    type: z.literal('tool-result'),
    message: toolMessageSchema,
    error: errorInfoSchema.optional(),
    clipped: z.boolean().optional(),
    artifacts: z.array(artifactSchema).optional(),
    ...times,
  }),
]);

/** A model call that failed for good was stored as a tool's result, under its key with this in front. */
const FAILED = 'failed:';
const PHASES: [RegExp, string][] = [
  [/^intent\b/, 'intent'],
  [/^planner\d/, 'planning'],
  [/^review\d/, 'graph-check'],
  [/^(judge|structure)\d/, 'validation'],
];
const TOOL_LOOP: Plan = {
  steps: [{ id: 'answer', kind: 'tool-use', description: 'Answer the request', dependsOn: [] }],
};

export function isFormat1(record: object): record is Format1Record {
  return 'key' in record && !('identity' in record && record.identity);
}

/** The steps that one old record stands for. `log` has those before it. */
export function fromFormat1(given: Format1Record, log: StepLog): (StartRecord | ResultRecord)[] {
  const { requestId, at } = given;
  const record = parseOrThrow(
    recordSchema,
    given,
    'STORE_CORRUPT',
    `${given.type} record "${given.key}" of the request "${requestId}"`,
  );
  const isFailure = given.key.startsWith(FAILED);
  const key = isFailure ? given.key.slice(FAILED.length) : given.key;
  const stamp = {
    requestId,
    at,
    key,
    identity: {},
    ...placeOf(key),
    activeMs: 'activeMs' in record ? record.activeMs : undefined,
  };

  /** The plan was not recorded, but a question shows it, and calls in the main thread show that there was none. */
  const roundOf = (plan: Plan | undefined): ResultRecord[] => {
    const round = keys.round(Number(/^(?:agent:)*(?:plan|answer)(\d+)/.exec(key)?.[1] ?? 1));
    if (!plan || log.get(ROUND, round)) return [];
    return [{ type: `${ROUND.name}-result`, requestId, at, key: round.text, identity: {}, value: { plan } }];
  };

  switch (record.type) {
    case 'reply': {
      const { reply, durationMs } = record;
      const loops =
        /^(main|answer\d+)\//.test(key) && reply.message.content.some(({ type }) => type === 'tool-call');
      return [
        ...roundOf(loops ? TOOL_LOOP : undefined),
        { type: `${MODEL.name}-result`, ...stamp, value: reply, durationMs },
      ];
    }
    case 'question': {
      const { chunk, plan } = record;
      const identity =
        chunk.type === 'approval-request'
          ? { name: chunk.request.tool, digest: digestOf(chunk.request.input) }
          : {};
      return [
        ...roundOf(plan),
        { type: `${APPROVAL.name}-start`, ...stamp, identity, input: chunk, waits: true },
      ];
    }
    case 'approval': {
      const { type: _, ...value } = record;
      return [{ type: `${APPROVAL.name}-result`, ...stamp, value }];
    }
    case 'tool-start': {
      const { tool: name, idempotent, round, fingerprint } = record;
      return [
        {
          type: `${TOOL.name}-start`,
          ...stamp,
          identity: { name },
          input: { round, fingerprint },
          once: !idempotent,
        },
      ];
    }
    case 'tool-result': {
      const { type: _, activeMs: __, durationMs, ...value } = record;
      if (isFailure) return [{ type: `${MODEL.name}-result`, ...stamp, error: value.error, durationMs }];
      const result = {
        type: `${TOOL.name}-result`,
        ...stamp,
        identity: { name: value.message.name },
      } as const;
      // A call that was stopped before it began had no effect, but the model has been given its error.
      const withdrawal = value.error?.details?.neverBeganIn ? [{ ...result, withdrawn: true }] : [];
      return [...withdrawal, { ...result, value, durationMs }];
    }
  }
}

/** An agent's keys are `agent:<the key of the call to it>/<reply>`, and a plan step's begin `plan<round>:<id>`. */
function placeOf(key: string): Pick<StartRecord, 'within' | 'labels'> {
  const phase = PHASES.find(([thread]) => thread.test(key))?.[1] ?? 'execution';
  const step = /^(?:agent:)*plan(?<round>\d+):(?<stepId>[\w-]+)/.exec(key)?.groups;
  const summary = /^summary:(?<covers>\d+):(?<tokens>\d+):(?<thread>.+)$/.exec(key)?.groups;
  return {
    within: /^agent:(.+\/(?:call|\d+\/\d+))\/\d+(?:\/\d+)?$/.exec(key)?.[1],
    labels: { phase, ...step, ...summary },
  };
}
