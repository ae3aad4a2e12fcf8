import { assign, setup } from 'xstate';
import { awaited, fired } from './effects.js';

export interface StandingInput {
  /** How much longer no other node can take this one's sessions. */
  safeForMs: number;
  /** How long a doubt may last before the neurons are sent away, and the pause before another try to rejoin. */
  patienceMs: number;
}

export type StandingContext = StandingInput;

export type StandingEvent =
  /** The store has answered a heartbeat. `safeForMs` counts from when that was sent. */
  | { type: 'RENEWED'; safeForMs: number }
  /** The bus is lost. */
  | { type: 'DOUBT' }
  /** The store no longer counts this node as a member. */
  | { type: 'DEPOSED' };

/** Whether a node may act for the sessions and neurons that it holds. Only a healthy one does. */
export const standingMachine = setup({
  types: {} as { context: StandingContext; input: StandingInput; events: StandingEvent },
  actors: {
    dropSessions: awaited<void>('dropSessions'),
    rejoin: awaited<{ safeForMs: number }>('rejoin'),
  },
  actions: {
    resume: fired(),
    letNeuronsGo: fired(),
    keepRenewal: assign({ safeForMs: (_, { safeForMs }: { safeForMs: number }) => safeForMs }),
  },
  guards: { isInTime: (_, { safeForMs }: { safeForMs: number }) => safeForMs > 0 },
  delays: { safe: ({ context }) => context.safeForMs, patience: ({ context }) => context.patienceMs },
}).createMachine({
  id: 'standing',
  context: ({ input }) => input,
  initial: 'healthy',
  states: {
    healthy: {
      entry: 'resume',
      after: { safe: 'inDoubt' },
      on: {
        RENEWED: {
          target: 'healthy',
          reenter: true,
          actions: { type: 'keepRenewal', params: ({ event }) => event },
        },
        DOUBT: 'inDoubt',
        DEPOSED: 'deposed',
      },
    },
    // Others may soon take its sessions, or may have. Work under way goes on, but nothing new begins.
    inDoubt: {
      after: { patience: { actions: 'letNeuronsGo' } },
      on: {
        RENEWED: {
          guard: { type: 'isInTime', params: ({ event }) => event },
          target: 'healthy',
          actions: { type: 'keepRenewal', params: ({ event }) => event },
        },
        DEPOSED: 'deposed',
      },
    },
    deposed: {
      entry: 'letNeuronsGo',
      invoke: { id: 'dropSessions', src: 'dropSessions', onDone: 'rejoining', onError: 'rejoining' },
    },
    rejoining: {
      initial: 'asking',
      states: {
        asking: {
          invoke: {
            id: 'rejoin',
            src: 'rejoin',
            onDone: {
              target: '#standing.healthy',
              actions: { type: 'keepRenewal', params: ({ event }) => event.output },
            },
            onError: 'pausing',
          },
        },
        pausing: { after: { patience: 'asking' } },
      },
    },
  },
});
