import { z } from 'zod';
import type { Logger } from '../protocol/logger.js';
import { isRecord, live, milliseconds, parseOrThrow, section } from '../protocol/validation.js';
import type { Inspector } from '../util/inspector.js';
import { HttpTransport, type HttpTransportOptions } from './http-transport.js';
import type { Transport } from './transport.js';

export interface NeuronCommonOptions {
  /** Keep it the same across restarts of one process or device. Any string will do. */
  neuronId: string;
  /** Default: silent. */
  logger?: Logger;
  /** Default: 10,000, or less if the gateway's leases are short. */
  heartbeatIntervalMs?: number;
  /** An XState inspector that sees the connection actor. */
  inspect?: Inspector;
}

/** The neuron builds an {@link HttpTransport} from these. */
export interface NeuronOptionsWithHttp extends NeuronCommonOptions, HttpTransportOptions {}

export interface NeuronOptionsWithTransport extends NeuronCommonOptions {
  transport: Transport;
}

export type NeuronOptions = NeuronOptionsWithHttp | NeuronOptionsWithTransport;

const anything = z.unknown().optional();

const optionsSchema = section({
  neuronId: z.string(),
  heartbeatIntervalMs: milliseconds.optional(),
  initialReconnectDelayMs: milliseconds.or(z.literal(0)).optional(),
  maxReconnectDelayMs: milliseconds.or(z.literal(0)).optional(),
  transport: live('a Transport', (value) => isRecord(value) && typeof value.post === 'function').optional(),
  gatewayUrl: anything,
  auth: anything,
  fetch: anything,
  logger: anything,
  inspect: anything,
});

/** Checks a neuron's options, and gives the transport that they name or describe. */
export function transportFor(options: NeuronOptions): Transport {
  parseOrThrow(optionsSchema, options, 'INVALID_CONFIG', 'neuron options');
  return hasTransport(options) ? options.transport : new HttpTransport(options);
}

function hasTransport(options: NeuronOptions): options is NeuronOptionsWithTransport {
  return 'transport' in options && options.transport !== undefined;
}
