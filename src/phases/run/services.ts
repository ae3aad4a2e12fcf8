import type { Events } from '../../observe/events.js';
import type { Config } from '../../protocol/config.js';
import type { Logger } from '../../protocol/logger.js';
import type { ToolSource } from '../../protocol/tool.js';
import type { ModelRouter } from '../../providers/router.js';
import type { Approvals } from '../../tools/approvals.js';

/** What the phases of every run on one engine share. */
export interface Services {
  config: Config;
  log: Logger;
  events: Events;
  models: ModelRouter;
  approvals: Approvals;
  /** On a clash of names, the earlier source wins. */
  toolSources: readonly ToolSource[];
}
