import { EventEmitter } from 'eventemitter3';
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

/** The methods of eventemitter3, except that `on` and `once` return a function that unsubscribes. */
export class NeuronEmitter {
  readonly #events = new EventEmitter<string>();

  /** Adds a listener, which is called with `context` as `this`. @returns a function that removes it. */
  on<Event extends NeuronEvent>(
    event: Event,
    listener: NeuronListener<Event>,
    context: unknown = this,
  ): () => void {
    this.#events.on<string>(event, listener, context);
    return () => void this.off(event, listener, context);
  }

  /** Like {@link on}, for one occurrence. */
  once<Event extends NeuronEvent>(
    event: Event,
    listener: NeuronListener<Event>,
    context: unknown = this,
  ): () => void {
    this.#events.once<string>(event, listener, context);
    return () => void this.off(event, listener, context);
  }

  /** Removes a listener, or without one, all listeners of the event. */
  off<Event extends NeuronEvent>(event: Event, listener?: NeuronListener<Event>, context?: unknown): this {
    this.#events.off<string>(event, listener, context);
    return this;
  }

  /** Like {@link on}, but chainable. */
  addListener<Event extends NeuronEvent>(
    event: Event,
    listener: NeuronListener<Event>,
    context?: unknown,
  ): this {
    this.on(event, listener, context);
    return this;
  }

  /** The same as {@link off}. */
  removeListener<Event extends NeuronEvent>(
    event: Event,
    listener?: NeuronListener<Event>,
    context?: unknown,
  ): this {
    return this.off(event, listener, context);
  }

  /** Removes the listeners of one event, or of all. The neuron's own work does not depend on any. */
  removeAllListeners(event?: NeuronEvent): this {
    this.#events.removeAllListeners(event);
    return this;
  }

  /** Calls the event's listeners. @returns whether it has any. */
  emit<Event extends NeuronEvent>(event: Event, ...args: NeuronEvents[Event]): boolean {
    return this.#events.emit<string>(event, ...args);
  }

  listeners<Event extends NeuronEvent>(event: Event): NeuronListener<Event>[] {
    return this.#events.listeners<string>(event);
  }

  listenerCount(event: NeuronEvent): number {
    return this.#events.listenerCount(event);
  }

  eventNames(): string[] {
    return this.#events.eventNames();
  }
}
