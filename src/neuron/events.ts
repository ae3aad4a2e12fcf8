import type { ServerToNeuronFrame } from '../protocol/frames.js';
import type { Reconnecting } from './transport.js';

/** What a neuron emits, with each listener's arguments. */
export interface NeuronEvents {
  /** The transport is open; `register` comes next. */
  'connection:open': [];
  /** The gateway accepted the neuron. `capabilities` counts those that it admitted. */
  'connection:registered': [info: { sessionId: string; capabilities: number }];
  'connection:close': [reason: string];
  /** Another try is scheduled. */
  'connection:reconnecting': [info: Reconnecting];
  /** A transport error or a refusal. It does not throw when nobody listens. */
  error: [err: Error];
  /** Every frame from the gateway, those that the neuron handles included. */
  frame: [frame: ServerToNeuronFrame];
}

export type NeuronEvent = keyof NeuronEvents;
export type NeuronListener<Event extends NeuronEvent> = (...args: NeuronEvents[Event]) => void;
export type EmitNeuronEvent = <Event extends NeuronEvent>(event: Event, ...args: NeuronEvents[Event]) => void;
