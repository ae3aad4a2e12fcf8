import type { RuleScope } from '../../protocol/descriptors.js';
import type { Prompt } from '../../protocol/model.js';
import type { Scope } from '../run/scope.js';

export interface GuidanceRequest {
  /** The engine's own instructions for this call. They come first. */
  base: string;
  /** Rules with any of these scopes apply. */
  ruleScopes: RuleScope[];
  /** What triggers are matched against. */
  query: string;
  withSkills?: boolean;
  /** Instructions for this run alone. They come last. */
  suffix?: string;
}

/** Assembles a system prompt: what is the same on every turn first, so that providers can cache it. */
export async function systemPromptFor(
  _scope: Scope,
  { base, suffix }: GuidanceRequest,
): Promise<Pick<Prompt, 'system' | 'stableSystemLength'>> {
  return { system: suffix ? `${base}\n\n${suffix}` : base, stableSystemLength: base.length };
}
