import type { Config } from '../../protocol/config.js';
import type { Logger } from '../../protocol/logger.js';

/** The listeners and handlers at the fourteen points around the phases. */
export class Hooks {
  constructor(
    readonly config: Config['hooks'],
    readonly log: Logger,
  ) {}
}
