import type { Config } from '../protocol/config.js';
import type { Logger } from '../protocol/logger.js';
import type { Semantics } from '../protocol/vectors.js';
import { Catalogue } from './catalogue.js';

/** The catalogue of descriptors, with the means to find those that suit a request. */
export class Registry extends Catalogue {
  constructor(
    config: Config,
    log: Logger,
    protected readonly semantics: Semantics,
  ) {
    super(config, log);
  }
}
