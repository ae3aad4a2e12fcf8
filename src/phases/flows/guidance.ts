import { assembleSystemPrompt, byName } from '../../context/system-prompt.js';
import type { Descriptor, RuleScope } from '../../protocol/descriptors.js';
import { GanglionError } from '../../protocol/errors.js';
import type { Prompt } from '../../protocol/model.js';
import { isDiscoverable, isStanding } from '../../registry/discovery/triggers.js';
import type { Scope } from '../run/scope.js';
import { activationFor } from './activation.js';
import { gateFor } from './agents.js';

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
  scope: Scope,
  { base, ruleScopes, query, withSkills, suffix }: GuidanceRequest,
): Promise<Pick<Prompt, 'system' | 'stableSystemLength'>> {
  const { registry, config } = scope.run.services;
  const rules = registry
    .list('rule')
    .filter((rule) => rule.scope.some((phase) => phase === '*' || ruleScopes.includes(phase)));
  const skills = withSkills ? registry.list('skill') : [];
  const activation = [...rules, ...skills].every(isStanding)
    ? undefined
    : await activationFor(scope, query, () => gateFor(scope, neverRun).permitted());
  const isTriggered = (descriptor: Descriptor) => !isStanding(descriptor) && activation?.has(descriptor);
  const listed = byName(skills.filter((skill) => isDiscoverable(skill) && !isStanding(skill)));
  return assembleSystemPrompt({
    base,
    standing: { rules: rules.filter(isStanding), skills: skills.filter(isStanding) },
    listed: listed.slice(0, config.discovery.maxListedSkills),
    triggered: { rules: rules.filter(isTriggered), skills: skills.filter(isTriggered) },
    suffix,
  });
}

/** Tools and agents may require rules and skills, so they are listed here, but none is called. */
function neverRun(): never {
  throw new GanglionError('INTERNAL', 'An agent was called while a prompt was being assembled.');
}
