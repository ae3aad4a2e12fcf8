import { setup } from 'xstate';
import type { TaskStatus } from '../protocol/tasks.js';
import { fired } from './effects.js';

export interface LeaseContext {
  leaseId: string;
  taskId: string;
  neuronId: string;
  ttlMs: number;
}

export type LeaseEvent =
  /** The store has granted the lease. */
  | { type: 'GRANT' }
  /** The neuron holds it from an earlier connection. */
  | { type: 'ADOPT' }
  | { type: 'HEARTBEAT' }
  /** The neuron has sent an ack or a nack. */
  | { type: 'RESULT' }
  /** The neuron is gone, so there is no need to wait for the TTL. */
  | { type: 'LOST' }
  /** The store has ended the lease over the neuron's head. */
  | { type: 'CANCEL' }
  /** What the store made of the attempt; `stale` if it was over already. */
  | { type: 'RECORDED'; status: TaskStatus | 'stale' };

const recorded = (status: TaskStatus | 'stale') => ({ type: 'recordedAs', params: { status } }) as const;

/** Only the store can choose between another attempt and parking, since any node may count one. */
const afterRecording = [
  { guard: recorded('pending'), target: 'pending', actions: 'retire' },
  { guard: recorded('parked'), target: 'parked' },
] as const;

const stopped = { target: 'cancelled', actions: 'freeSlot' } as const;

/** One attempt at a task, as the node that owns its neuron sees it. */
export const leaseMachine = setup({
  types: {} as { context: LeaseContext; input: LeaseContext; events: LeaseEvent },
  actions: {
    sendLease: fired(),
    sendCancel: fired(),
    renew: fired(),
    recordResult: fired(),
    recordExpiry: fired(),
    distrustNeuron: fired(),
    freeSlot: fired(),
    /** This attempt is over, and its actor can go. */
    retire: fired(),
  },
  guards: {
    recordedAs: ({ event }, { status }: { status: TaskStatus | 'stale' }) =>
      event.type === 'RECORDED' && event.status === status,
  },
  delays: { ttl: ({ context }) => context.ttlMs },
}).createMachine({
  id: 'lease',
  context: ({ input }) => input,
  initial: 'pending',
  states: {
    pending: {
      on: { GRANT: { target: 'assigned', actions: 'sendLease' }, ADOPT: 'running' },
    },
    assigned: {
      after: { ttl: 'expired' },
      on: {
        HEARTBEAT: { target: 'running', actions: 'renew' },
        RESULT: 'settling',
        LOST: 'expired',
        CANCEL: 'cancelling',
      },
    },
    running: {
      after: { ttl: 'expired' },
      on: {
        HEARTBEAT: { target: 'running', reenter: true, actions: 'renew' },
        RESULT: 'settling',
        LOST: 'expired',
        CANCEL: 'cancelling',
      },
    },
    settling: {
      entry: ['recordResult', 'freeSlot'],
      on: {
        RECORDED: [
          ...afterRecording,
          { guard: recorded('stale'), target: 'cancelled' },
          { target: 'settled' },
        ],
      },
    },
    expired: {
      entry: ['distrustNeuron', 'sendCancel', 'recordExpiry', 'freeSlot'],
      on: { RECORDED: [...afterRecording, { target: 'cancelled' }] },
    },
    // The slot stays taken until the handler has really stopped.
    cancelling: {
      entry: 'sendCancel',
      after: { ttl: stopped },
      on: { HEARTBEAT: { target: 'cancelling', reenter: true }, RESULT: stopped, LOST: stopped },
    },
    settled: { type: 'final', entry: 'retire' },
    parked: { type: 'final', entry: 'retire' },
    cancelled: { type: 'final', entry: 'retire' },
  },
});
