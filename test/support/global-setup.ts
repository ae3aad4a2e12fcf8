import { serverBinary } from '../../scripts/servers/binaries.js';

/** Unpacks missing servers once, before any test needs them. Without them the run fails; it never skips. */
export default function setup() {
  serverBinary('nats-server');
  serverBinary('redis-server');
}
