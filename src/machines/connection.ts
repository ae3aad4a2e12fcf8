import { assign, setup } from 'xstate';
import { backoffMs } from '../protocol/backoff.js';
import { messageOf } from '../protocol/errors.js';
import { awaited, fired, ongoing } from './effects.js';

export interface ConnectionInput {
  initialDelayMs: number;
  maxDelayMs: number;
}

export interface ConnectionContext extends ConnectionInput {
  /** Failures since the neuron was last ready. */
  attempt: number;
  /** The wait before the next try, without jitter. */
  delayMs: number;
  reason: string;
}

export type ConnectionEvent =
  /** The transport has opened again by itself. */
  | { type: 'OPENED' }
  /** The `registered` frame came after the reply to `register`. */
  | { type: 'CONFIRMED' }
  /** The transport closed, or the gateway no longer knows this neuron. */
  | { type: 'LOST'; reason: string }
  /** The gateway has told the neuron to stay away. */
  | { type: 'DISMISSED'; reason: string }
  | { type: 'STOP' };

const lost = { target: 'reconnecting', actions: 'countFailure' } as const;

const errorOf = ({ event }: { event: { error: unknown } }) => ({ error: event.error });
const report = ['countFailure', { type: 'reportFailure', params: errorOf }] as const;
const failed = [
  { guard: { type: 'isFinal', params: errorOf }, target: 'closed', actions: report },
  { target: 'reconnecting', actions: report },
] as const;

/** A neuron's connection to the gateway, on any transport. */
export const connectionMachine = setup({
  types: {} as { context: ConnectionContext; input: ConnectionInput; events: ConnectionEvent },
  actors: {
    open: awaited<void>('open'),
    register: awaited<void>('register'),
    heartbeat: ongoing(),
    drain: awaited<void>('drain'),
  },
  actions: {
    announceReady: fired(),
    announceRetry: fired(),
    reportFailure: fired<{ error: unknown }>(),
    close: fired(),
    countFailure: assign(({ context, event }) => ({
      attempt: context.attempt + 1,
      delayMs: backoffMs(context.attempt + 1, context.initialDelayMs, context.maxDelayMs),
      reason: 'reason' in event ? event.reason : messageOf('error' in event ? event.error : event.type),
    })),
    forgetFailures: assign({ attempt: 0, reason: '' }),
    keepReason: assign({ reason: ({ event }) => ('reason' in event ? event.reason : 'stopped') }),
  },
  guards: {
    /** Whether trying again cannot help, as when the token may not serve a capability. */
    isFinal: (_, _params: { error: unknown }) => false,
  },
  delays: { backoff: ({ context }) => context.delayMs },
}).createMachine({
  id: 'connection',
  context: ({ input }) => ({ ...input, attempt: 0, delayMs: 0, reason: '' }),
  initial: 'connecting',
  on: {
    STOP: { target: '.draining', actions: 'keepReason' },
    DISMISSED: { target: '.closed', actions: 'keepReason' },
  },
  states: {
    connecting: {
      invoke: {
        id: 'open',
        src: 'open',
        onDone: 'registering',
        onError: failed,
      },
    },
    registering: {
      invoke: {
        id: 'register',
        src: 'register',
        onDone: 'ready',
        onError: failed,
      },
      on: { LOST: lost },
    },
    ready: {
      entry: ['forgetFailures', 'announceReady'],
      invoke: { id: 'heartbeat', src: 'heartbeat' },
      on: { LOST: lost, OPENED: 'registering', CONFIRMED: { target: 'ready', reenter: true } },
    },
    reconnecting: {
      entry: 'announceRetry',
      after: { backoff: 'connecting' },
      on: { OPENED: 'registering' },
    },
    draining: {
      invoke: [
        { id: 'drain', src: 'drain', onDone: 'closed', onError: 'closed' },
        { id: 'lastHeartbeats', src: 'heartbeat' },
      ],
      on: { STOP: {} },
    },
    closed: { type: 'final', entry: 'close' },
  },
});
