import type { ToolDescriptor } from '../../protocol/descriptors.js';
import type { ToolGate } from '../../tools/gate.js';
import type { Scope } from '../run/scope.js';
import { activationFor, isLarge } from './activation.js';
import { offerSkills } from './read-skill.js';
import { ToolSearch } from './search-tools.js';

/** The tools put before a model. Discovery proposes them; the gate still decides on each call. */
export interface Offer {
  /** Asked before each model call, since tools come and go. Reserved tools are not among them. */
  tools(): ToolDescriptor[];
}

/** Chooses the tools that suit `query`. It may add reserved tools to `gate`. */
export async function offerFor(scope: Scope, gate: ToolGate, query: string): Promise<Offer> {
  const permitted = gate.permitted();
  const search = isLarge(scope, permitted) ? new ToolSearch(scope, gate) : undefined;
  if (search) gate.reserve(search);
  const mustChoose = search || permitted.some(({ trigger }) => trigger);
  const [activation] = await Promise.all([
    mustChoose ? activationFor(scope, query, () => permitted) : undefined,
    offerSkills(scope, gate, query),
  ]);
  const isOffered = (tool: ToolDescriptor) =>
    activation?.has(tool) || (search ? search.hasFound(tool.name) : !tool.trigger);
  return { tools: () => gate.permitted().filter(isOffered) };
}
