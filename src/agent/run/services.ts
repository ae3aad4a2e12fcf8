import type { Quotas } from '../../auth/quotas/quotas.js';
import type { Revocations } from '../../auth/revocations.js';
import type { Config } from '../../config/config.js';
import type { Events } from '../../observe/events.js';
import type { Logger } from '../../protocol/logger.js';
import type { Principal } from '../../protocol/request.js';
import type { ToolSource } from '../../protocol/tool.js';
import type { Semantics } from '../../protocol/vectors.js';
import type { ModelRouter } from '../../providers/router.js';
import type { Hooks } from '../../registry/hooks.js';
import type { Registry } from '../../registry/registry.js';
import type { Store } from '../../store/store.js';
import type { Approvals } from '../../tools/approvals.js';
import type { ToolPolicies } from '../../tools/policy.js';
import type { Clock } from '../../util/clock.js';
import type { Policies } from './policies.js';

/** What an engine has before it starts. */
export interface Parts {
  config: Config;
  log: Logger;
  clock: Clock;
  newId(): string;
  events: Events;
  models: ModelRouter;
  registry: Registry;
  semantics: Semantics;
  hooks: Hooks;
  policies: Policies;
  toolPolicies: ToolPolicies;
  approvals: Approvals;
}

/** What the phases of every run on one engine share. */
export interface Services extends Parts {
  store: Store;
  quotas: Quotas;
  revocations: Pick<Revocations, 'hasUserSince'>;
  /** Whether this node is sure that no other has taken its sessions. */
  standing: { readonly isHealthy: boolean; untilHealthy(signal: AbortSignal): Promise<void> };
  /** Cancels a neuron task, even one whose submission is still on its way, and tells its neuron. */
  cancelTask(taskId: string): Promise<boolean>;
  /** On a clash of names, the earlier source wins. */
  toolSources: readonly ToolSource[];
  /** The tools that a user has from neurons that were connected lately, whether or not they are now. */
  recentNeuronTools(principal: Principal): Promise<ToolSource>;
}
