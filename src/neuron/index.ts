export { GanglionError } from '../protocol/errors.js';
export { frameJsonSchemas } from '../protocol/frame-schemas.js';
export {
  type ClientFrame,
  type Frame,
  type PostPath,
  PROTOCOL_VERSION,
  type Progress,
  type ServerToNeuronFrame,
  type TaskPayload,
} from '../protocol/frames.js';
export type { JsonSchema } from '../protocol/json-schema.js';
export type { Logger as NeuronLogger } from '../protocol/logger.js';
export type { CapabilityRegistration, Handler, HandlerContext } from './capability.js';
export { type CapabilityDefinition, type CapabilityOptions, defineCapability } from './define.js';
export type { NeuronEvents } from './events.js';
export { HttpTransport, type HttpTransportOptions } from './http-transport.js';
export { type CapabilityOverrides, Neuron, type StopOptions } from './neuron.js';
export type {
  NeuronCommonOptions,
  NeuronOptions,
  NeuronOptionsWithHttp,
  NeuronOptionsWithTransport,
} from './options.js';
export type { AuthCallback, Transport, TransportCallbacks } from './transport.js';
