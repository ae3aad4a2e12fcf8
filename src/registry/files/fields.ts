import { basename } from 'node:path';
import { DESCRIPTOR_KINDS, type DescriptorKind } from '../../protocol/descriptors.js';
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
  'resources',
  ...TOOL_LISTS,
];
const RESOURCE_TYPES = new Map([
  ['scripts', 'script'],
  ['references', 'reference'],
  ['assets', 'asset'],
]);

/** The `kind` key, else the folder's kind, else what the other keys give away. */
export function kindOf({ fields, lineOf }: Markdown, found: Found): DescriptorKind | undefined {
  if (fields.kind !== undefined) {
    const kind = DESCRIPTOR_KINDS.find((known) => known === fields.kind);
    if (kind) return kind;
    throw errorAt(
      lineOf('kind'),
      `kind must be one of ${DESCRIPTOR_KINDS.join(', ')}, not "${fields.kind}".`,
    );
  }
  if (found.kind) return found.kind;
  if (fields.type === 'rule' || fields.type === 'preference') return 'rule';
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
  if (typeof fields.tags === 'string')
    fields.tags = fields.tags
      .split(',')
      .map((tag) => tag.trim())
      .filter(Boolean);
  if (Array.isArray(fields.tags))
    fields.tags = fields.tags.map((tag) => (typeof tag === 'number' ? String(tag) : tag));
  if (typeof fields.description === 'string') fields.description = fields.description.trim();
  if (typeof fields.trigger === 'string' && /^(always|semantic|explicit)$/.test(fields.trigger))
    fields.trigger = { type: fields.trigger };
  if (typeof fields.version === 'string' && /^v?\d+(\.\d+)?$/.test(fields.version))
    fields.version += fields.version.includes('.') ? '.0' : '.0.0';
  if (kind === 'agent') adaptAgent(fields, warnAbout);
  if (found.skill && kind === 'skill') adaptSkill(fields, found.skill, warnAbout);
  return fields;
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
  return typeof value === 'string' ? (value.match(/(?:\([^)]*\)|[^\s,])+/g) ?? []) : value;
}

function asBoolean(value: unknown): unknown {
  if (typeof value !== 'string') return value;
  if (/^(true|yes|on)$/i.test(value)) return true;
  return /^(false|no|off)$/i.test(value) ? false : value;
}
