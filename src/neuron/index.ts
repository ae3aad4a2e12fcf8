export { GanglionError } from '../protocol/errors.js';
export type {
  ClientFrame,
  PostPath,
  Progress,
  ServerToNeuronFrame,
  TaskPayload,
} from '../protocol/frames.js';
export type { JsonSchema } from '../protocol/json-schema.js';
export type { Logger as NeuronLogger } from '../protocol/logger.js';
export type { CapabilityRegistration, Handler, HandlerContext } from './capability.js';
export type { NeuronEvents } from './events.js';
export { Neuron, type NeuronOptions, type StopOptions } from './neuron.js';
export type { AuthCallback, Transport, TransportCallbacks } from './transport.js';
