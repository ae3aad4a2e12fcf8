import { GanglionError } from '../protocol/errors.js';

export function noResponders(subject: string): GanglionError {
  return new GanglionError(
    'NO_RESPONDERS',
    `Nothing is subscribed to ${subject}. Is an engine running on this bus?`,
  );
}

export function timedOut(subject: string, ms: number): GanglionError {
  return new GanglionError('BUS_TIMEOUT', `No answer came from ${subject} within ${ms} ms.`);
}

export function closed(): GanglionError {
  return new GanglionError('BUS_UNAVAILABLE', 'The connection to the bus is closed.');
}

export function notPermitted(subject: string): GanglionError {
  return new GanglionError(
    'FORBIDDEN',
    `This NATS user may not publish to ${subject}. Check its permissions, the neuron id and the prefix.`,
  );
}
