import { isDeepStrictEqual } from 'node:util';
import { keys, NOTE } from '../../context/run-steps.js';
import { assembleSystemPrompt, byName, guidanceNotes } from '../../context/system-prompt.js';
import type { Descriptor, RuleScope } from '../../protocol/descriptors.js';
import { GanglionError } from '../../protocol/errors.js';
import type { Prompt } from '../../protocol/model.js';
import { isDiscoverable, isStanding, withRequirements } from '../../registry/discovery/triggers.js';
import type { Scope } from '../run/scope.js';
import { gateFor } from '../sub-agents.js';
import { activationFor } from './activation.js';

export interface GuidanceRequest {
  /** The engine's own instructions for this call. They come first. */
  base: string;
  /** Rules with any of these scopes apply. */
  ruleScopes: RuleScope[];
  /** What triggers are matched against. */
  query: string;
  withSkills?: boolean;
  /** The tools that the session has on offer. What they require applies too. */
  offered?: readonly Descriptor[];
  /** Instructions for this run alone. They come last. */
  suffix?: string;
}

/**
 * Assembles a system prompt: what is the same on every turn first, so that providers can cache it.
 * Where the prompt continues a session, what the request's words trigger becomes notes in front of the request instead.
 */
export async function systemPromptFor(
  scope: Scope,
  { base, ruleScopes, query, withSkills, offered = [], suffix }: GuidanceRequest,
): Promise<Pick<Prompt, 'system' | 'stableSystemLength'>> {
  const { registry, config } = scope.run.services;
  const rules = registry
    .list('rule')
    .filter((rule) => rule.scope.some((phase) => phase === '*' || ruleScopes.includes(phase)));
  const skills = withSkills ? registry.list('skill') : [];
  const activation = [...rules, ...skills].every(isStanding)
    ? undefined
    : await activationFor(scope, query, () => gateFor(scope, neverRun).permitted());
  const required = withRequirements(offered, activation ? [...rules, ...skills] : []);
  const placeOf = (descriptor: Descriptor) => {
    const reason = activation?.reasonFor(descriptor);
    if (isStanding(descriptor) || (!reason && !required.has(descriptor))) return undefined;
    const isForTurn =
      descriptor.trigger?.type === 'custom' || (reason === 'request' && !required.has(descriptor));
    return isForTurn || !scope.continuesSession ? 'system' : 'note';
  };
  const guidanceIn = (place: 'system' | 'note') => ({
    rules: rules.filter((rule) => placeOf(rule) === place),
    skills: skills.filter((skill) => placeOf(skill) === place),
  });
  const texts = guidanceNotes(guidanceIn('note'));
  if (
    scope.continuesSession &&
    !isDeepStrictEqual(texts, scope.run.steps.log.value(NOTE, keys.guidance) ?? [])
  )
    scope.run.steps.set(NOTE, keys.guidance, texts);
  const listed = byName(skills.filter((skill) => isDiscoverable(skill) && !isStanding(skill)));
  return assembleSystemPrompt({
    base,
    standing: { rules: rules.filter(isStanding), skills: skills.filter(isStanding) },
    listed: listed.slice(0, config.discovery.maxListedSkills),
    triggered: guidanceIn('system'),
    suffix,
  });
}

/** Tools and agents may require rules and skills, so they are listed here, but none is called. */
function neverRun(): never {
  throw new GanglionError('INTERNAL', 'An agent was called while a prompt was being assembled.');
}
