import { assign, cancel, enqueueActions, raise, setup } from 'xstate';
import { type ErrorInfo, errorInfo, toErrorInfo } from '../protocol/errors.js';
import { awaited, fired } from './effects.js';
import { type PhaseInput, pipelineMachine } from './pipeline.js';

export interface SessionInput {
  sessionId: string;
  /** How long to stay in memory with nothing to do; 0 leaves at once. */
  idleMs: number;
  /** Retries and new plans that each run may have. */
  maxRetries: number;
}

export interface SessionContext extends SessionInput {
  /** The run in progress, then those that wait for it. All but the last are stopping. */
  runs: PhaseInput[];
  /** The journal must be loaded again before anything else runs. */
  stale: boolean;
  held: boolean;
  /** The run in progress only waits, and nothing in this process waits for it. */
  unattended: boolean;
}

export type SessionEvent =
  | { type: 'REQUEST'; runId: string }
  /** Without a `runId`, it stops every run. */
  | { type: 'CANCEL'; runId?: string; error: ErrorInfo }
  /** Something needs the journal loaded, until it lets go. */
  | { type: 'HOLD' }
  | { type: 'LET_GO' }
  /** The journal has failed, so what is in memory must not serve another run. */
  | { type: 'RELOAD' }
  /** The run has come to wait with no caller or handler in this process, or that is over. */
  | { type: 'WAIT' }
  | { type: 'WORK' }
  /** The chart sends this to itself, once the run has waited like that for long enough. */
  | { type: 'PARK' }
  /** Leave memory as soon as no run is left. */
  | { type: 'PASSIVATE' };

/** A run that waits unattended stays in memory for as long as an idle session would, up to this. */
const MAX_UNATTENDED_MS = 30_000;

const SUPERSEDED = errorInfo('SUPERSEDED', 'A newer message in the same session replaced this request.');

/** Which runs an event stops, and why. The last message wins, so a request stops all before it. */
function stopping(event: SessionEvent): { runId?: string; error: ErrorInfo } {
  return event.type === 'CANCEL' ? event : { error: SUPERSEDED };
}

/** One conversation: it owns the journal while in memory, and runs one pipeline at a time. */
export const sessionMachine = setup({
  types: {} as { context: SessionContext; input: SessionInput; events: SessionEvent },
  actors: {
    load: awaited<void, { sessionId: string }>('load'),
    release: awaited<void, { sessionId: string }>('release'),
    park: awaited<void, { sessionId: string; runId: string }>('park'),
    pipeline: pipelineMachine,
  },
  actions: {
    failRuns: fired<{ runs: PhaseInput[]; error: ErrorInfo }>(),
    enqueueRun: assign({
      runs: ({ context, event }) =>
        event.type === 'REQUEST' ? [...context.runs, { runId: event.runId }] : context.runs,
    }),
    markStopped: assign({
      runs: ({ context, event }) => {
        const { runId, error } = stopping(event);
        return context.runs.map((run) => ((runId ?? run.runId) === run.runId ? { error, ...run } : run));
      },
    }),
    cancelPipeline: enqueueActions(({ context, event, enqueue }) => {
      const { runId, error } = stopping(event);
      if (runId === undefined || runId === context.runs[0]?.runId)
        enqueue.sendTo('pipeline', { type: 'CANCEL', error });
    }),
    dequeueRun: assign({ runs: ({ context }) => context.runs.slice(1) }),
    dropRuns: assign({ runs: [] }),
    markStale: assign({ stale: true }),
    markFresh: assign({ stale: false }),
    hold: assign({ held: true }),
    letGo: assign({ held: false }),
    markUnattended: assign({ unattended: true }),
    markAttended: assign({ unattended: false }),
    schedulePark: raise(
      { type: 'PARK' },
      { id: 'park', delay: ({ context }) => Math.min(context.idleMs, MAX_UNATTENDED_MS) },
    ),
    cancelPark: cancel('park'),
    leaveWhenIdle: assign({ idleMs: 0 }),
  },
  guards: {
    hasRuns: ({ context }) => context.runs.length > 0,
    isStale: ({ context }) => context.stale,
    isWanted: ({ context }) => context.held || context.runs.length > 0,
    leavesAtOnce: ({ context }) => context.idleMs === 0 && !context.held,
    isUnattended: ({ context }) => context.unattended,
    mayPark: ({ context: { unattended, held, runs } }) => unattended && !held && !runs[0]?.error,
    isFree: ({ context }) => !context.held,
  },
  delays: { idle: ({ context }) => context.idleMs },
}).createMachine({
  id: 'session',
  context: ({ input }) => ({ ...input, runs: [], stale: false, held: false, unattended: false }),
  initial: 'loading',
  on: {
    REQUEST: { actions: ['markStopped', 'enqueueRun'] },
    CANCEL: { actions: 'markStopped' },
    HOLD: { actions: 'hold' },
    LET_GO: { actions: 'letGo' },
    PASSIVATE: { actions: 'leaveWhenIdle' },
    RELOAD: { actions: 'markStale' },
  },
  states: {
    loading: {
      entry: 'markFresh',
      invoke: {
        id: 'load',
        src: 'load',
        input: ({ context }) => ({ sessionId: context.sessionId }),
        onDone: 'idle',
        onError: {
          target: 'passivated',
          actions: [
            {
              type: 'failRuns',
              params: ({ context, event }) => ({ runs: context.runs, error: toErrorInfo(event.error) }),
            },
            'dropRuns',
          ],
        },
      },
    },
    idle: {
      always: [
        { guard: 'isStale', target: 'passivating' },
        { guard: 'hasRuns', target: 'running' },
        { guard: 'leavesAtOnce', target: 'passivating' },
      ],
      after: { idle: { guard: 'isFree', target: 'passivating' } },
      on: { LET_GO: { target: 'idle', reenter: true, actions: 'letGo' } },
    },
    running: {
      exit: ['markAttended', 'cancelPark'],
      invoke: {
        id: 'pipeline',
        src: 'pipeline',
        input: ({ context: { runs, maxRetries } }) => ({ runId: '', ...runs[0], maxRetries }),
        onDone: { target: 'idle', actions: 'dequeueRun' },
        // After a crash, what is in memory cannot be trusted: the next run starts from the journal.
        onError: {
          target: 'passivating',
          actions: [
            {
              type: 'failRuns',
              params: ({ context, event }) => ({
                runs: context.runs.slice(0, 1),
                error: toErrorInfo(event.error),
              }),
            },
            'dequeueRun',
          ],
        },
      },
      on: {
        REQUEST: { actions: ['cancelPipeline', 'markStopped', 'enqueueRun'] },
        CANCEL: { actions: ['cancelPipeline', 'markStopped'] },
        WAIT: { actions: ['markUnattended', 'cancelPark', 'schedulePark'] },
        WORK: { actions: ['markAttended', 'cancelPark'] },
        // A run is not parked under a command, which may be the answer that it waits for.
        LET_GO: { guard: 'isUnattended', actions: ['letGo', 'cancelPark', 'schedulePark'] },
        PARK: { guard: 'mayPark', target: 'parking' },
      },
    },
    // The run leaves memory, and stays open in the journal until one of its waits ends.
    parking: {
      invoke: {
        id: 'park',
        src: 'park',
        input: ({ context: { sessionId, runs } }) => ({ sessionId, runId: runs[0]?.runId ?? '' }),
        onDone: { target: 'idle', actions: ['dequeueRun', 'leaveWhenIdle'] },
        onError: { target: 'idle', actions: ['dequeueRun', 'markStale'] },
      },
    },
    passivating: {
      invoke: {
        id: 'release',
        src: 'release',
        input: ({ context }) => ({ sessionId: context.sessionId }),
        onDone: [{ guard: 'isWanted', target: 'loading' }, { target: 'passivated' }],
        onError: [{ guard: 'isWanted', target: 'loading' }, { target: 'passivated' }],
      },
    },
    passivated: { type: 'final' },
  },
});
