import type { RuleDescriptor, SkillDescriptor } from '../protocol/descriptors.js';
import type { Prompt } from '../protocol/model.js';

const MAX_SUMMARY_LENGTH = 1_024;
const MAX_LISTED_FILES = 100;

export interface Guidance {
  rules: readonly RuleDescriptor[];
  skills: readonly SkillDescriptor[];
}

export interface SystemPromptParts {
  base: string;
  /** What applies whatever is asked. */
  standing: Guidance;
  /** Skills that are only named and described. */
  listed: readonly SkillDescriptor[];
  /** What applies to this call alone. */
  triggered: Guidance;
  suffix?: string;
}

/** Puts what is the same on every turn first, so that providers can cache it. */
export function assembleSystemPrompt({
  base,
  standing,
  listed,
  triggered,
  suffix,
}: SystemPromptParts): Pick<Prompt, 'system' | 'stableSystemLength'> {
  const stable = paragraphs([
    base,
    ...ruleSections(standing.rules, ''),
    section('Available skills', [byName(listed).map(summaryOf).join('\n')]),
    ...byName(standing.skills).map(skillText),
  ]);
  const system = paragraphs([
    stable,
    ...ruleSections(triggered.rules, ' for this request'),
    ...byName(triggered.skills).map(skillText),
    suffix,
  ]);
  return { system, stableSystemLength: stable.length };
}

/** Guidance as notes, one for each rule and skill, so that a conversation needs each only once. */
export function guidanceNotes({ rules, skills }: Guidance): string[] {
  return [
    ...byName(rules).map((rule) => paragraphs(ruleSections([rule], ''))),
    ...byName(skills).map(skillText),
  ].filter(Boolean);
}

/** A skill's instructions, and the names of its files. */
export function skillText({ name, instructions, resources = [] }: SkillDescriptor): string {
  const files = resources
    .slice(0, MAX_LISTED_FILES)
    .map(
      ({ path, type, loadHint }) => `- ${path}${type ? ` (${type})` : ''}${loadHint ? `: ${loadHint}` : ''}`,
    );
  return section(`Skill: ${name}`, [
    instructions.trim(),
    files.length > 0 ? `Files of this skill:\n${files.join('\n')}` : '',
  ]);
}

/** Orders by code unit, which neither the order of loading nor a node's locale can change. */
export function byName<Named extends { name: string }>(items: readonly Named[]): Named[] {
  return [...items].sort((a, b) => (a.name < b.name ? -1 : 1));
}

function ruleSections(rules: readonly RuleDescriptor[], qualifier: string): string[] {
  const textsOf = (type: RuleDescriptor['type']) =>
    byName(rules.filter((rule) => rule.type === type)).map((rule) => rule.content.trim() || rule.description);
  return [
    section(`Rules${qualifier} (you must follow these)`, textsOf('rule')),
    section(
      `Preferences${qualifier} (follow these unless a rule or the user says otherwise)`,
      textsOf('preference'),
    ),
  ];
}

function summaryOf({ name, description }: SkillDescriptor): string {
  return `- ${name}: ${[...description.replace(/\s+/g, ' ').trim()].slice(0, MAX_SUMMARY_LENGTH).join('')}`;
}

function section(heading: string, texts: string[]): string {
  const body = paragraphs(texts);
  return body && `# ${heading}\n\n${body}`;
}

function paragraphs(texts: (string | undefined)[]): string {
  return texts.filter(Boolean).join('\n\n');
}
