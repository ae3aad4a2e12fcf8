import { z } from 'zod';
import { milliseconds, section } from '../../protocol/validation.js';

const text = z.string().min(1).optional();

const tlsSettings = section({
  /** A PEM file of the authorities to trust. Default: those that Node trusts. */
  caFile: text,
  /** A PEM file with this client's certificate, for a server that asks for one. */
  certFile: text,
  /** A PEM file with the key of that certificate. */
  keyFile: text,
  /** The name that the servers' certificates must bear. Default: the host that is dialled. */
  servername: text,
}).refine(({ certFile, keyFile }) => !certFile === !keyFile, 'expected certFile and keyFile together');

export const busSettings = section({
  /** One NATS server or several. Default: `GANGLION_NATS_URL`, else an in-process bus. See [Servers](servers.md). */
  url: z.union([z.string().min(1), z.array(z.string().min(1)).min(1)]).optional(),
  /** The first token of every subject. */
  prefix: z
    .string()
    .regex(/^[\w-]+(\.[\w-]+)*$/, 'expected letters, digits, _ and -')
    .default('ganglion'),
  /** The NATS user. Default: the one in the address. */
  username: text,
  /** That user's password. Default: the one in the address. */
  password: text,
  /** A NATS token. Default: the one in the address. */
  token: text,
  /** A NATS credentials file, which holds a user JWT and its seed. */
  credsFile: text,
  tls: tlsSettings.optional(),
});

export const storeSettings = section({
  /** A Redis server, its Sentinels or a Redis Cluster. Default: `GANGLION_REDIS_URL`, else files under `dataDir`. See [Servers](servers.md). */
  url: z
    .string()
    .regex(
      /^rediss?(\+sentinel|\+cluster)?:\/\//,
      'expected a redis:// or rediss:// address, or one such as redis+sentinel:// or redis+cluster://',
    )
    .optional(),
  /** The start of every Redis key. */
  prefix: z
    .string()
    .regex(/^[\w:.-]+$/, 'expected letters, digits and _ : . -')
    .default('ganglion'),
  /** The Redis user. Default: the one in the address. */
  username: text,
  /** That user's password. Default: the one in the address. */
  password: text,
  /** The user on the Sentinels. Default: the one in the address. */
  sentinelUsername: text,
  /** The password on the Sentinels. Default: the one in the address. */
  sentinelPassword: text,
  tls: tlsSettings.optional(),
  /** How long a command waits out an outage before it fails with `STORE_UNAVAILABLE`. */
  commandTimeoutMs: milliseconds.default(30_000),
  /** A node that Redis has not heard from for this long loses its sessions to the others. Give every node the same. */
  nodeTimeoutMs: milliseconds.int().min(100).default(10_000),
  /** How many of Redis's replicas must have the start of a non-idempotent tool or task before it runs. See [Servers](servers.md#what-a-failover-can-lose). */
  replicas: z.number().int().min(0).default(0),
});

export type StoreSettings = z.output<typeof storeSettings>;
