import { setup } from 'xstate';
import { fired } from './effects.js';

export interface NeuronContext {
  neuronId: string;
  /** The silence after which it gets no more work. */
  silentAfterMs: number;
  /** The further silence after which it is forgotten. */
  goneAfterMs: number;
  /** How long it has to come back once its stream has closed. */
  graceMs: number;
}

/** Why a neuron's actor ends. */
export type Departure =
  | 'goodbye'
  | 'silence'
  | 'disconnect'
  | 'replaced'
  | 'renewed'
  | 'revoked'
  | 'expired'
  | 'shutdown'
  | 'crash';

export type NeuronEvent =
  | { type: 'HEARD' }
  | { type: 'LEASE_EXPIRED' }
  | { type: 'DRAIN' }
  | { type: 'DISCONNECTED' }
  | { type: 'CLOSE'; departure: Departure };

const forgotten = {
  target: 'closed',
  actions: { type: 'depart', params: { departure: 'silence' } },
} as const;

/** A registered neuron, as the node that owns it sees it. It gets work only while `ready`. */
export const neuronMachine = setup({
  types: {} as { context: NeuronContext; input: NeuronContext; events: NeuronEvent },
  actions: { offerSlots: fired(), withdrawSlots: fired(), depart: fired<{ departure: Departure }>() },
  delays: {
    silence: ({ context }) => context.silentAfterMs,
    gone: ({ context }) => context.goneAfterMs,
    grace: ({ context }) => context.graceMs,
  },
}).createMachine({
  id: 'neuron',
  context: ({ input }) => input,
  initial: 'ready',
  on: {
    DISCONNECTED: '.disconnected',
    CLOSE: {
      target: '.closed',
      actions: { type: 'depart', params: ({ event }) => ({ departure: event.departure }) },
    },
  },
  states: {
    ready: {
      entry: 'offerSlots',
      exit: 'withdrawSlots',
      initial: 'listening',
      states: {
        listening: {
          after: { silence: '#neuron.suspect' },
          on: { HEARD: { target: 'listening', reenter: true } },
        },
      },
      on: { LEASE_EXPIRED: 'suspect', DRAIN: 'draining' },
    },
    suspect: {
      after: { gone: forgotten },
      on: { HEARD: 'ready', DRAIN: 'draining' },
    },
    draining: {
      after: { gone: forgotten },
      on: { HEARD: { target: 'draining', reenter: true } },
    },
    disconnected: {
      after: {
        grace: { target: 'closed', actions: { type: 'depart', params: { departure: 'disconnect' } } },
      },
    },
    closed: { type: 'final' },
  },
});
