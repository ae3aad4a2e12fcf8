import type { Quotas } from '../auth/quotas/quotas.js';
import type { Bus } from '../bus/bus.js';
import type { Peers } from '../bus/peers.js';
import type { Config } from '../config/config.js';
import type { Logger } from '../protocol/logger.js';
import type { Subjects } from '../protocol/subjects.js';
import type { Store } from '../store/store.js';
import type { Clock } from '../util/clock.js';
import type { Standing } from './standing.js';

/** What every actor on one node shares. */
export interface Host {
  nodeId: string;
  config: Config;
  log: Logger;
  clock: Clock;
  newId(): string;
  bus: Bus;
  subjects: Subjects;
  peers: Peers;
  store: Store;
  standing: Standing;
  quotas: Quotas;
}
