import { NatsBus } from '../bus/nats.js';
import type { NatsAddress } from '../bus/nats-connect.js';
import { type Logger, silentLogger } from '../protocol/logger.js';
import { Subjects, subjectToken } from '../protocol/subjects.js';
import { BusTransport } from './bus-transport.js';
import type { AuthCallback, ReconnectOptions } from './transport.js';

export { subjectToken };

export interface NatsTransportOptions extends ReconnectOptions {
  /** One address or several, such as `nats://user:password@host:4222`. */
  servers: string | string[];
  neuronId: string;
  /** Supplies the gateway's token, once for each registration. */
  auth: AuthCallback;
  /** The engine's `bus.prefix`. Default: `ganglion`. */
  prefix?: string;
  /** Passed to the `nats` client, for TLS and other credentials. */
  connectionOptions?: NatsAddress['options'];
  logger?: Logger;
}

/** Connects a neuron straight to the NATS servers that the engine uses. */
export class NatsTransport extends BusTransport {
  constructor({
    servers,
    neuronId,
    prefix,
    connectionOptions,
    logger = silentLogger,
    ...rest
  }: NatsTransportOptions) {
    const address = { servers, options: connectionOptions, setting: "NatsTransport's servers" };
    super({
      ...rest,
      subjects: new Subjects(prefix),
      async connect() {
        const bus = await NatsBus.connect(address, logger, `neuron.${subjectToken(neuronId)}`);
        return { bus, release: () => bus.close() };
      },
    });
  }
}
