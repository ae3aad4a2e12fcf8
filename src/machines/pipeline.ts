import { assign, setup } from 'xstate';
import type { Phase } from '../protocol/chunks.js';
import { type ErrorInfo, toErrorInfo } from '../protocol/errors.js';
import { awaited, fired } from './effects.js';

export interface PipelineInput {
  runId: string;
  /** Set when the run was stopped while it waited for its turn. */
  error?: ErrorInfo;
}

export type PipelineEvent = { type: 'CANCEL'; error: ErrorInfo };

/** What every phase is given. With an error, `output` first aborts whatever is still under way. */
export type PhaseInput = PipelineInput;

const runOf = ({ context }: { context: PipelineInput }): PhaseInput => context;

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

/** Takes one request through the nine phases. Every path, failed or cancelled too, ends in `output`. */
export const pipelineMachine = setup({
  types: {} as { context: PipelineInput; input: PipelineInput; events: PipelineEvent },
  actors: {
    openSession: awaited<void, PhaseInput>('openSession'),
    checkSafety: awaited<void, PhaseInput>('checkSafety'),
    analyseIntent: awaited<void, PhaseInput>('analyseIntent'),
    precheck: awaited<void, PhaseInput>('precheck'),
    plan: awaited<void, PhaseInput>('plan'),
    checkGraph: awaited<void, PhaseInput>('checkGraph'),
    execute: awaited<void, PhaseInput>('execute'),
    validate: awaited<void, PhaseInput>('validate'),
    produceOutput: awaited<void, PhaseInput>('produceOutput'),
  },
  actions: {
    enterPhase: fired<{ phase: Phase }>(),
    exitPhase: fired<{ phase: Phase }>(),
    deliverOutput: fired(),
    keepCancellation: assign({ error: ({ context, event }) => context.error ?? event.error }),
    keepFailure: assign({ error: ({ event }) => toErrorInfo(event.error) }),
  },
  guards: { cancelled: ({ context }) => context.error !== undefined },
}).createMachine({
  id: 'pipeline',
  context: ({ input }) => input,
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
      invoke: { id: 'graph-check', src: 'checkGraph', input: runOf, onDone: 'execution', onError: failed },
      on: cancellable,
    },
    execution: {
      ...phase('execution'),
      invoke: { id: 'execution', src: 'execute', input: runOf, onDone: 'validation', onError: failed },
      on: cancellable,
    },
    validation: {
      ...phase('validation'),
      invoke: { id: 'validation', src: 'validate', input: runOf, onDone: 'output', onError: failed },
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
