export { machines } from './all.js';
export { type ConnectionContext, type ConnectionEvent, connectionMachine } from './connection.js';
export { toEditorJson, toMermaid } from './diagrams.js';
export { type LeaseContext, type LeaseEvent, leaseMachine } from './lease.js';
export { type NeuronContext, type NeuronEvent, neuronMachine } from './neuron.js';
export { type PipelineEvent, type PipelineInput, pipelineMachine } from './pipeline.js';
export { type SessionContext, type SessionEvent, sessionMachine } from './session.js';
export { type StandingContext, type StandingEvent, standingMachine } from './standing.js';
export { type ToolLoopContext, type ToolLoopEvent, toolLoopMachine } from './tool-loop.js';
