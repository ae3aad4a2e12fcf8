import { basename } from 'node:path';
import { DESCRIPTOR_KINDS, type DescriptorKind } from '../../protocol/descriptors.js';
import { EFFORTS } from '../../protocol/efforts.js';
import { isRecord } from '../../protocol/validation.js';
import { errorAt, type Markdown, type Warn } from './front-matter.js';
import type { Found } from './walk.js';

type Fields = Record<string, unknown>;
type WarnAbout = (field: string, message: string) => void;

const BODY_FIELD = { rule: 'content', skill: 'instructions', tool: 'documentation', agent: 'instructions' };
const TOOL_LISTS = ['availableTools', 'tools', 'allowed-tools', 'allowedTools'];
/** Keys that mean nothing when left empty. An empty safety key is an error instead. */
const OPTIONAL = [
  'tags',
  'trigger',
  'requires',
  'version',
  'displayName',
  'model',
  'effort',
  'providerOptions',
  'resources',
  ...TOOL_LISTS,
];
const COMMON_KEYS = [
  'kind',
  'name',
  'description',
  'tags',
  'trigger',
  'requires',
  'version',
  'displayName',
  'deprecated',
  'deprecatedMessage',
];
/** The keys that may be written in another case or with separators. A slip in a safety key is an error instead. */
const KEYS = {
  rule: ['type', 'scope'],
  skill: ['resources'],
  tool: ['scopes', 'timeout', 'inputSchema', 'outputSchema', 'execute'],
  agent: [
    'scopes',
    'timeout',
    'maxDepth',
    'model',
    'effort',
    'providerOptions',
    'disallowedTools',
    ...TOOL_LISTS,
  ],
};
/** Keys whose values must match a name elsewhere. */
const NAMING = ['name', 'execute', 'scopes', 'model', 'disallowedTools', ...TOOL_LISTS];
const RESOURCE_TYPES = new Map([
  ['scripts', 'script'],
  ['references', 'reference'],
  ['assets', 'asset'],
]);

/** The keys of a kind, or those that all kinds share. */
export function keysOf(kind?: DescriptorKind): string[] {
  return kind ? KEYS[kind] : COMMON_KEYS;
}

/** The `kind` key, else the folder's kind, else what the other keys give away. */
export function kindOf({ fields, lineOf }: Markdown, found: Found): DescriptorKind | undefined {
  if (fields.kind !== undefined) {
    const kind = DESCRIPTOR_KINDS.find((known) => known === asWord(fields.kind));
    if (kind) return kind;
    throw errorAt(
      lineOf('kind'),
      `kind must be one of ${DESCRIPTOR_KINDS.join(', ')}, not "${fields.kind}".`,
    );
  }
  if (found.kind) return found.kind;
  if (asWord(fields.type) === 'rule' || asWord(fields.type) === 'preference') return 'rule';
  return 'name' in fields && TOOL_LISTS.some((key) => key in fields) ? 'agent' : undefined;
}

/** Turns the forms that people write into a descriptor's. What it does not recognise is left for validation. */
export function fieldsOf(kind: DescriptorKind, markdown: Markdown, found: Found, warn: Warn): Fields {
  const fields: Fields = { ...markdown.fields, kind };
  const warnAbout: WarnAbout = (field, message) => warn(markdown.lineOf(field), message);
  if (markdown.body || kind !== 'tool')
    fields[BODY_FIELD[kind]] = markdown.body || (fields[BODY_FIELD[kind]] ?? '');
  for (const key of OPTIONAL) if (fields[key] === null) delete fields[key];
  for (const key of ['requiresApproval', 'idempotent', 'deprecated'])
    if (key in fields) fields[key] = asBoolean(fields[key]);
  for (const key of ['scopes', ...(kind === 'rule' ? ['scope'] : [])])
    if (key in fields) fields[key] = asList(fields[key]);
  refuseCurlyQuotes(fields, markdown);
  adaptWords(kind, fields);
  if (typeof fields.tags === 'string')
    fields.tags = fields.tags
      .split(',')
      .map((tag) => tag.trim())
      .filter(Boolean);
  if (Array.isArray(fields.tags))
    fields.tags = fields.tags.map((tag) => (typeof tag === 'number' ? String(tag) : tag));
  if (typeof fields.description === 'string') fields.description = fields.description.trim();
  if (typeof fields.trigger === 'string' && /^(always|semantic|explicit)$/i.test(fields.trigger))
    fields.trigger = { type: asWord(fields.trigger) };
  if (typeof fields.version === 'string' && /^v?\d+(\.\d+)?$/.test(fields.version))
    fields.version += fields.version.includes('.') ? '.0' : '.0.0';
  if (kind === 'agent') {
    adaptAgent(fields, warnAbout);
    adaptEffort(fields, warnAbout);
  }
  if (found.skill && kind === 'skill') adaptSkill(fields, found.skill, warnAbout);
  return fields;
}

/** YAML keeps them as part of the name, so a tool that they surround would be neither granted nor denied. */
function refuseCurlyQuotes(fields: Fields, { lineOf }: Markdown): void {
  const isQuoted = (value: unknown) => typeof value === 'string' && /(^|[\s,])[“‘„]/.test(value);
  const key = NAMING.find((name) => [fields[name]].flat().some(isQuoted));
  if (key) throw errorAt(lineOf(key), `${key} has curly quotes. Use straight ones, or none.`);
}

/** Our own words may be in any letter case, and whole numbers in quotes. */
function adaptWords(kind: DescriptorKind, fields: Fields): void {
  const { trigger, requires, scope } = fields;
  if (isRecord(trigger)) fields.trigger = { ...trigger, type: asWord(trigger.type) };
  if (Array.isArray(requires))
    fields.requires = requires.map((item: unknown) =>
      isRecord(item) ? { ...item, kind: asWord(item.kind) } : item,
    );
  if (kind === 'rule' && 'type' in fields) fields.type = asWord(fields.type);
  if (kind === 'rule' && Array.isArray(scope)) fields.scope = scope.map(asWord);
  if (kind !== 'tool' && kind !== 'agent') return;
  if ('sideEffect' in fields) fields.sideEffect = asWord(fields.sideEffect);
  for (const key of ['timeout', 'maxDepth'])
    if (typeof fields[key] === 'string' && /^\d+$/.test(fields[key])) fields[key] = Number(fields[key]);
}

function adaptAgent(fields: Fields, warn: WarnAbout): void {
  const key = TOOL_LISTS.find((name) => name in fields);
  const denied = asList(fields.disallowedTools);
  if (denied !== undefined) fields.disallowedTools = denied;
  if (key === undefined) return;
  const tools = asList(fields[key]);
  fields.availableTools =
    Array.isArray(tools) && Array.isArray(denied) ? tools.filter((tool) => !denied.includes(tool)) : tools;
  if (Array.isArray(tools) && tools.some((tool) => String(tool).includes('(')))
    warn(key, 'A tool with an argument pattern, such as Bash(git:*), is not granted. Name the tool alone.');
}

/** Other hosts have levels of their own, which are no reason to lose the agent. */
function adaptEffort(fields: Fields, warn: WarnAbout): void {
  if (fields.effort === undefined) return;
  const effort = asWord(fields.effort);
  if (EFFORTS.some((known) => known === effort)) {
    fields.effort = effort;
    return;
  }
  delete fields.effort;
  if (effort !== 'inherit')
    warn('effort', `effort ${JSON.stringify(effort)} is ignored. Use one of ${EFFORTS.join(', ')}.`);
}

function adaptSkill(
  fields: Fields,
  { directory, files }: NonNullable<Found['skill']>,
  warn: WarnAbout,
): void {
  if (fields.name === undefined) {
    fields.name = basename(directory);
    warn('name', `The skill has no name, so it takes its folder's: "${fields.name}".`);
  }
  // Other hosts give these keys meanings of their own, which are no reason to lose the skill.
  const { requires, trigger, version } = fields;
  const foreign = {
    requires:
      requires !== undefined &&
      ![requires].flat().some((item) => isRecord(item) && 'name' in item) &&
      String(requires) !== '',
    trigger: typeof trigger === 'string' || Array.isArray(trigger),
    version: typeof version === 'string' && !/^v?\d+\.\d+\.\d+/.test(version),
  };
  for (const [key, isForeign] of Object.entries(foreign)) {
    if (!isForeign) continue;
    delete fields[key];
    warn(key, `${key} is not in a form that Ganglion reads, and is ignored.`);
  }
  fields.directory = directory;
  const { resources = [] } = fields;
  if (!Array.isArray(resources)) return;
  const declared = resources.map((item: unknown) => (typeof item === 'string' ? { path: item } : item));
  const unlisted = files.filter((path) => !declared.some((item) => isRecord(item) && item.path === path));
  fields.resources = [
    ...declared,
    ...unlisted.map((path) => ({ path, type: RESOURCE_TYPES.get(path.split('/')[0] ?? '') })),
  ];
}

/** Splits at commas and spaces, but not within the brackets of `Bash(git add:*)`. */
function asList(value: unknown): unknown {
  return typeof value === 'string' ? (value.match(/(?:\([^)]{0,1000}\)|[^\s,])+/g) ?? []) : value;
}

function asWord(value: unknown): unknown {
  return typeof value === 'string' ? value.trim().toLowerCase() : value;
}

function asBoolean(value: unknown): unknown {
  if (typeof value !== 'string') return value;
  if (/^(true|yes|on)$/i.test(value)) return true;
  return /^(false|no|off)$/i.test(value) ? false : value;
}
