import type { AnyStateMachine } from 'xstate';
import { connectionMachine } from './connection.js';
import { leaseMachine } from './lease.js';
import { neuronMachine } from './neuron.js';
import { pipelineMachine } from './pipeline.js';
import { sessionMachine } from './session.js';
import { standingMachine } from './standing.js';
import { toolLoopMachine } from './tool-loop.js';

/** Every statechart, by name. */
export const machines: Readonly<Record<string, AnyStateMachine>> = {
  session: sessionMachine,
  pipeline: pipelineMachine,
  'tool-loop': toolLoopMachine,
  neuron: neuronMachine,
  lease: leaseMachine,
  connection: connectionMachine,
  standing: standingMachine,
};
