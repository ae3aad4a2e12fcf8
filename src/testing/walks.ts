import type { AnyEventObject, AnyMachineSnapshot, AnyStateMachine } from 'xstate';
import { connectionMachine } from '../machines/connection.js';
import { leaseMachine } from '../machines/lease.js';
import { neuronMachine } from '../machines/neuron.js';
import { pipelineMachine } from '../machines/pipeline.js';
import { sessionMachine } from '../machines/session.js';
import { standingMachine } from '../machines/standing.js';
import { toolLoopMachine } from '../machines/tool-loop.js';
import { errorInfo, GanglionError, hasCode } from '../protocol/errors.js';
import { coveringPaths, type Path, type Walk } from './paths.js';

/** The payloads to try with each type of event. A type that is not listed is tried bare. */
type Payloads = Record<string, object[]>;

const cancelled = { error: errorInfo('CANCELLED', 'The path cancels here.') };
const failed = { error: new GanglionError('INTERNAL', 'The path fails here.') };
const refused = { error: new GanglionError('FORBIDDEN', 'The path is refused here.') };

const done = (id: string, ...outputs: object[]): Payloads => ({
  [`xstate.done.actor.${id}`]: outputs.map((output) => ({ output })),
});

/** Every event that a machine names, once for each of its payloads. */
function eventsOf(machine: AnyStateMachine, payloads: Payloads): AnyEventObject[] {
  return machine.events.flatMap((type: string) =>
    (payloads[type] ?? [type.startsWith('xstate.error.') ? failed : {}]).map((rest) => ({ type, ...rest })),
  );
}

function walk(machine: AnyStateMachine, input: object, payloads: Payloads, more: Partial<Walk> = {}): Path[] {
  const events = eventsOf(machine, payloads);
  return coveringPaths(machine, { input, events: () => events, ...more });
}

const WALKS = {
  session() {
    const events = eventsOf(sessionMachine, { REQUEST: [{ runId: 'run' }], CANCEL: [cancelled] });
    const isWorthTrying = ({ context }: AnyMachineSnapshot, { type }: AnyEventObject) =>
      type !== 'REQUEST' || context.runs.length < 2;
    return coveringPaths(sessionMachine, {
      input: { sessionId: 'session', idleMs: 1, maxRetries: 0 },
      events: (snapshot) => events.filter((event) => isWorthTrying(snapshot, event)),
    });
  },

  pipeline: () =>
    walk(
      pipelineMachine,
      { runId: 'run', maxRetries: 1 },
      {
        CANCEL: [cancelled],
        ...done('graph-check', {}, { needsReview: true }, { problem: errorInfo('INVALID_PLAN', 'Invalid.') }),
        ...done('review', { outcome: 'approved' }, { outcome: 'revise' }, { outcome: 'unanswered' }),
        ...done('execution', { needsPlan: false }, { needsPlan: true }),
        ...done(
          'validation',
          { verdict: 'pass' },
          { verdict: 'execution_issue' },
          { verdict: 'planning_issue' },
        ),
      },
    ),

  'tool-loop': () =>
    walk(
      toolLoopMachine,
      { loopId: 'loop', maxSteps: 2 },
      {
        CANCEL: [cancelled],
        ...done('askModel', { calls: 0 }, { calls: 1 }),
        ...done('gateCalls', { needsApproval: false }, { needsApproval: true }),
        ...done('runCalls', { handsOver: false }, { handsOver: true }),
      },
    ),

  neuron: () =>
    walk(
      neuronMachine,
      { neuronId: 'neuron', silentAfterMs: 1, goneAfterMs: 1, graceMs: 1 },
      { CLOSE: [{ departure: 'revoked' }] },
    ),

  lease: () =>
    walk(
      leaseMachine,
      { leaseId: 'lease', taskId: 'task', neuronId: 'neuron', ttlMs: 1 },
      { RECORDED: ['stale', 'pending', 'parked', 'completed'].map((status) => ({ status })) },
    ),

  connection: () =>
    walk(
      connectionMachine.provide({ guards: { isFinal: (_, { error }) => hasCode(error, 'FORBIDDEN') } }),
      { initialDelayMs: 1, maxDelayMs: 1 },
      {
        LOST: [{ reason: 'lost' }],
        DISMISSED: [{ reason: 'dismissed' }],
        'xstate.error.actor.open': [failed, refused],
        'xstate.error.actor.register': [failed, refused],
      },
      { serializeState: ({ value }) => String(value) },
    ),

  standing: () =>
    walk(
      standingMachine,
      { safeForMs: 1, patienceMs: 1 },
      { RENEWED: [{ safeForMs: 1 }], ...done('rejoin', { safeForMs: 1 }) },
    ),
};

/**
 * The covering paths of one of Ganglion's own machines.
 * Those of the pipeline assume `validation.maxRetries: 1`, and those of the tool loop `runtime.toolLoop.maxSteps: 2`.
 */
export function pathsOf(name: keyof typeof WALKS): Path[] {
  if (Object.hasOwn(WALKS, name)) return WALKS[name]();
  const names = Object.keys(WALKS).join(', ');
  throw new GanglionError('INVALID_INPUT', `There is no machine "${name}". Choose from ${names}.`);
}
