import type { ToolDescriptor } from '../../protocol/descriptors.js';
import type { ToolGate } from '../../tools/gate.js';
import type { Scope } from '../run/scope.js';

/** The tools put before a model. Discovery proposes them; the gate still decides on each call. */
export interface Offer {
  /** Asked before each model call, since tools come and go. Reserved tools are not among them. */
  tools(): ToolDescriptor[];
}

/** Chooses the tools that suit `query`. It may add reserved tools to `gate`. */
export async function offerFor(_scope: Scope, gate: ToolGate, _query: string): Promise<Offer> {
  return { tools: () => gate.permitted() };
}
