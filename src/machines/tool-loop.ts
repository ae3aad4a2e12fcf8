import { assign, setup } from 'xstate';
import { type ErrorInfo, errorInfo, toErrorInfo } from '../protocol/errors.js';
import { awaited } from './effects.js';

export interface ToolLoopInput {
  loopId: string;
  maxSteps: number;
}

export interface ToolLoopContext extends ToolLoopInput {
  /** The number of the model call in progress, from 1. */
  step: number;
  error?: ErrorInfo;
}

export type ToolLoopEvent = { type: 'CANCEL'; error: ErrorInfo };

export interface LoopStep {
  loopId: string;
  step: number;
}

const stepOf = ({ context: { loopId, step } }: { context: ToolLoopContext }): LoopStep => ({ loopId, step });
const failed = { target: 'failed', actions: 'keepFailure' } as const;

/** Asks the model, gates and runs the tools that it calls, and asks again until it answers. */
export const toolLoopMachine = setup({
  types: {} as {
    context: ToolLoopContext;
    input: ToolLoopInput;
    events: ToolLoopEvent;
    output: { steps: number; error?: ErrorInfo };
  },
  actors: {
    askModel: awaited<{ calls: number }, LoopStep>('askModel'),
    gateCalls: awaited<{ needsApproval: boolean }, LoopStep>('gateCalls'),
    awaitApprovals: awaited<void, LoopStep>('awaitApprovals'),
    runCalls: awaited<{ handsOver: boolean }, LoopStep>('runCalls'),
  },
  actions: {
    nextStep: assign({ step: ({ context }) => context.step + 1 }),
    keepFailure: assign({ error: ({ event }) => toErrorInfo(event.error) }),
    keepCancellation: assign({ error: ({ event }) => event.error }),
    keepStepLimit: assign({
      error: ({ context }) =>
        errorInfo(
          'STEP_LIMIT',
          `The model was still calling tools after ${context.maxSteps} steps. Raise runtime.toolLoop.maxSteps.`,
        ),
    }),
  },
  guards: {
    callsTools: (_, { calls }: { calls: number }) => calls > 0,
    needsApproval: (_, { needsApproval }: { needsApproval: boolean }) => needsApproval,
    handsOver: (_, { handsOver }: { handsOver: boolean }) => handsOver,
    hasStepsLeft: ({ context }) => context.step < context.maxSteps,
  },
}).createMachine({
  id: 'toolLoop',
  context: ({ input }) => ({ ...input, step: 1 }),
  initial: 'asking',
  on: { CANCEL: { target: '.cancelled', actions: 'keepCancellation' } },
  states: {
    asking: {
      invoke: {
        id: 'askModel',
        src: 'askModel',
        input: stepOf,
        onDone: [
          { guard: { type: 'callsTools', params: ({ event }) => event.output }, target: 'gating' },
          'answered',
        ],
        onError: failed,
      },
    },
    gating: {
      invoke: {
        id: 'gateCalls',
        src: 'gateCalls',
        input: stepOf,
        onDone: [
          {
            guard: { type: 'needsApproval', params: ({ event }) => event.output },
            target: 'awaitingApproval',
          },
          'executing',
        ],
        onError: failed,
      },
    },
    awaitingApproval: {
      invoke: {
        id: 'awaitApprovals',
        src: 'awaitApprovals',
        input: stepOf,
        onDone: 'executing',
        onError: failed,
      },
    },
    executing: {
      invoke: {
        id: 'runCalls',
        src: 'runCalls',
        input: stepOf,
        onDone: [
          { guard: { type: 'handsOver', params: ({ event }) => event.output }, target: 'handedOver' },
          { guard: 'hasStepsLeft', target: 'asking', actions: 'nextStep' },
          { target: 'failed', actions: 'keepStepLimit' },
        ],
        onError: failed,
      },
    },
    answered: { type: 'final' },
    // The model asked for a plan.
    handedOver: { type: 'final' },
    failed: { type: 'final' },
    cancelled: { type: 'final' },
  },
  output: ({ context }) => ({ steps: context.step, error: context.error }),
});
