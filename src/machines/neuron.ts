import { setup } from 'xstate';
import { fired } from './effects.js';

export interface NeuronContext {
  neuronId: string;
  /** The silence after which it gets no more work. */
  silentAfterMs: number;
  /** The further silence after which it is forgotten. */
  goneAfterMs: number;
}

/** Why a neuron's actor ends. */
export type Departure = 'goodbye' | 'silence' | 'replaced' | 'revoked' | 'shutdown' | 'crash';

export type NeuronEvent =
  { type: 'HEARD' } | { type: 'LEASE_EXPIRED' } | { type: 'DRAIN' } | { type: 'CLOSE'; departure: Departure };

const forgotten = {
  target: 'closed',
  actions: { type: 'depart', params: { departure: 'silence' } },
} as const;

/** A registered neuron, as the node that owns it sees it. It gets work only while `ready`. */
export const neuronMachine = setup({
  types: {} as { context: NeuronContext; input: NeuronContext; events: NeuronEvent },
  actions: { offerSlots: fired(), withdrawSlots: fired(), depart: fired<{ departure: Departure }>() },
  delays: { silence: ({ context }) => context.silentAfterMs, gone: ({ context }) => context.goneAfterMs },
}).createMachine({
  id: 'neuron',
  context: ({ input }) => input,
  initial: 'ready',
  on: {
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
    closed: { type: 'final' },
  },
});
