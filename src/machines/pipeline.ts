import { assign, setup } from 'xstate';
import type { Phase } from '../protocol/chunks.js';
import { type ErrorInfo, toErrorInfo } from '../protocol/errors.js';
import type { ValidationResult } from '../protocol/plan.js';
import { awaited, fired } from './effects.js';

/** What every phase is given. With an error, `output` first aborts whatever is still under way. */
export interface PhaseInput {
  runId: string;
  error?: ErrorInfo;
}

/** `error` is set when the run was stopped while it waited for its turn. */
export interface PipelineInput extends PhaseInput {
  /** Retries and new plans, together. */
  maxRetries: number;
}

export interface PipelineContext extends PipelineInput {
  retries: number;
}

export type PipelineEvent = { type: 'CANCEL'; error: ErrorInfo };

export interface GraphCheck {
  /** Why no plan can be run. */
  problem?: ErrorInfo;
  needsReview?: boolean;
}

/** A rejection is the review's error. */
export type ReviewOutcome = 'approved' | 'revise' | 'unanswered';

type Verdict = Pick<ValidationResult, 'verdict' | 'final'>;

const runOf = ({ context: { runId, error } }: { context: PipelineContext }): PhaseInput => ({ runId, error });
const outputOf = <Output>({ event }: { event: { output: Output } }) => event.output;

/** Marks a state as one of the nine phases. */
const phase = <Name extends Phase>(name: Name) =>
  ({
    entry: { type: 'enterPhase', params: { phase: name } },
    exit: { type: 'exitPhase', params: { phase: name } },
  }) as const;

const failed = { target: 'output', actions: 'keepFailure' } as const;
const cancellable = { CANCEL: { target: 'output', actions: 'keepCancellation' } } as const;

/** A message is checked and recorded even if it is cancelled meanwhile, so that the next turn can see it. */
const cancelledAfterSafety = { CANCEL: { actions: 'keepCancellation' } } as const;

const mayTryAgain = (
  { retries, maxRetries }: PipelineContext,
  { verdict, final }: Verdict,
  issue: Verdict['verdict'],
) => verdict === issue && !final && retries < maxRetries;

/** Takes one request through the nine phases. Every path, failed or cancelled too, ends in `output`. */
export const pipelineMachine = setup({
  types: {} as { context: PipelineContext; input: PipelineInput; events: PipelineEvent },
  actors: {
    openSession: awaited<void, PhaseInput>('openSession'),
    checkSafety: awaited<void, PhaseInput>('checkSafety'),
    analyseIntent: awaited<void, PhaseInput>('analyseIntent'),
    precheck: awaited<void, PhaseInput>('precheck'),
    plan: awaited<void, PhaseInput>('plan'),
    checkGraph: awaited<GraphCheck, PhaseInput>('checkGraph'),
    reviewPlan: awaited<{ outcome: ReviewOutcome }, PhaseInput>('reviewPlan'),
    execute: awaited<{ needsPlan: boolean }, PhaseInput>('execute'),
    validate: awaited<Verdict, PhaseInput>('validate'),
    produceOutput: awaited<void, PhaseInput>('produceOutput'),
  },
  actions: {
    enterPhase: fired<{ phase: Phase }>(),
    exitPhase: fired<{ phase: Phase }>(),
    deliverOutput: fired(),
    preparePlan: fired(),
    prepareRetry: fired(),
    prepareReplan: fired(),
    countRetry: assign({ retries: ({ context }) => context.retries + 1 }),
    keepProblem: assign({ error: (_, { problem }: GraphCheck) => problem }),
    keepCancellation: assign({ error: ({ context, event }) => context.error ?? event.error }),
    keepFailure: assign({ error: ({ event }) => toErrorInfo(event.error) }),
  },
  guards: {
    cancelled: ({ context }) => context.error !== undefined,
    planIsMendable: ({ context }, { problem }: GraphCheck) =>
      problem !== undefined && context.retries < context.maxRetries,
    planIsInvalid: (_, { problem }: GraphCheck) => problem !== undefined,
    needsReview: (_, { needsReview }: GraphCheck) => needsReview === true,
    approved: (_, { outcome }: { outcome: ReviewOutcome }) => outcome === 'approved',
    sentBack: (_, { outcome }: { outcome: ReviewOutcome }) => outcome === 'revise',
    needsPlan: (_, { needsPlan }: { needsPlan: boolean }) => needsPlan,
    mayRetry: ({ context }, result: Verdict) => mayTryAgain(context, result, 'execution_issue'),
    mayReplan: ({ context }, result: Verdict) => mayTryAgain(context, result, 'planning_issue'),
  },
}).createMachine({
  id: 'pipeline',
  context: ({ input }) => ({ ...input, retries: 0 }),
  initial: 'session',
  states: {
    session: {
      ...phase('session'),
      invoke: { id: 'session', src: 'openSession', input: runOf, onDone: 'safety', onError: failed },
      on: cancelledAfterSafety,
    },
    safety: {
      ...phase('safety'),
      invoke: {
        id: 'safety',
        src: 'checkSafety',
        input: runOf,
        onDone: [{ guard: 'cancelled', target: 'output' }, { target: 'intent' }],
        onError: failed,
      },
      on: cancelledAfterSafety,
    },
    intent: {
      ...phase('intent'),
      invoke: { id: 'intent', src: 'analyseIntent', input: runOf, onDone: 'precheck', onError: failed },
      on: cancellable,
    },
    precheck: {
      ...phase('precheck'),
      invoke: { id: 'precheck', src: 'precheck', input: runOf, onDone: 'planning', onError: failed },
      on: cancellable,
    },
    planning: {
      ...phase('planning'),
      invoke: { id: 'planning', src: 'plan', input: runOf, onDone: 'graph-check', onError: failed },
      on: cancellable,
    },
    'graph-check': {
      ...phase('graph-check'),
      invoke: {
        id: 'graph-check',
        src: 'checkGraph',
        input: runOf,
        onDone: [
          {
            guard: { type: 'planIsMendable', params: outputOf },
            target: 'planning',
            actions: ['countRetry', 'prepareReplan'],
          },
          {
            guard: { type: 'planIsInvalid', params: outputOf },
            target: 'output',
            actions: { type: 'keepProblem', params: outputOf },
          },
          { guard: { type: 'needsReview', params: outputOf }, target: 'review' },
          { target: 'execution' },
        ],
        onError: failed,
      },
      on: cancellable,
    },
    // A wait for a person, between two phases.
    review: {
      invoke: {
        id: 'review',
        src: 'reviewPlan',
        input: runOf,
        onDone: [
          { guard: { type: 'approved', params: outputOf }, target: 'execution' },
          { guard: { type: 'sentBack', params: outputOf }, target: 'planning' },
          { target: 'output' },
        ],
        onError: failed,
      },
      on: cancellable,
    },
    execution: {
      ...phase('execution'),
      invoke: {
        id: 'execution',
        src: 'execute',
        input: runOf,
        onDone: [
          { guard: { type: 'needsPlan', params: outputOf }, target: 'planning', actions: 'preparePlan' },
          { target: 'validation' },
        ],
        onError: failed,
      },
      on: cancellable,
    },
    validation: {
      ...phase('validation'),
      invoke: {
        id: 'validation',
        src: 'validate',
        input: runOf,
        onDone: [
          {
            guard: { type: 'mayRetry', params: outputOf },
            target: 'execution',
            actions: ['countRetry', 'prepareRetry'],
          },
          {
            guard: { type: 'mayReplan', params: outputOf },
            target: 'planning',
            actions: ['countRetry', 'prepareReplan'],
          },
          { target: 'output' },
        ],
        onError: failed,
      },
      on: cancellable,
    },
    output: {
      ...phase('output'),
      invoke: {
        id: 'output',
        src: 'produceOutput',
        input: runOf,
        onDone: 'done',
        onError: { target: 'done', actions: 'keepFailure' },
      },
    },
    done: { type: 'final', entry: 'deliverOutput' },
  },
});
