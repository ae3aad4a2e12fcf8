import type { SemVer } from 'semver';
import type { Descriptor } from '../protocol/descriptors.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { validatorFor } from '../protocol/json-schema.js';
import type { Tool } from '../protocol/tool.js';

/** The version of a descriptor that states none. */
export const UNVERSIONED = '0.0.0';

/** The file that a descriptor came from. */
export interface Origin {
  path: string;
  /** The line of a field, given as a dotted path, or of the nearest thing that contains it. */
  lineOf(field: string): number;
}

/** One registered version of a descriptor. */
export interface Entry {
  descriptor: Descriptor;
  version?: SemVer;
  origin?: Origin;
  /** The function that came with it, from `defineTool`. */
  code?: Omit<Tool, 'descriptor'>;
}

export const keyOf = ({ kind, name }: Pick<Descriptor, 'kind' | 'name'>): string => `${kind} "${name}"`;

export const versionOf = ({ descriptor }: Entry): string => descriptor.version ?? UNVERSIONED;

export function hasVersion(entry: Entry, version: string): boolean {
  return versionOf(entry) === version || entry.version?.version === version;
}

export function newestFirst(a: Entry, b: Entry): number {
  if (b.version) return b.version.compare(a.version ?? UNVERSIONED);
  return a.version ? -a.version.compare(UNVERSIONED) : 0;
}

/** Of entries sorted newest first: the newest stable one, or the newest of all if none is stable. */
export function latestOf(entries: readonly Entry[]): Entry | undefined {
  return entries.find(({ version }) => !version?.prerelease.length) ?? entries[0];
}

export function invalid(field: string, message: string): GanglionError {
  return new GanglionError('INVALID_DESCRIPTOR', message, { details: { field } });
}

/** What to tell the author of a descriptor that is valid, each with the field that it concerns. */
export function warningsAbout(
  descriptor: Descriptor,
  omitsIdempotent: boolean,
): { field: string; message: string }[] {
  const key = keyOf(descriptor);
  const warnings = [];
  if (descriptor.deprecated)
    warnings.push({
      field: 'deprecated',
      message: `The ${key} is deprecated: ${descriptor.deprecatedMessage}`,
    });
  if (descriptor.kind === 'tool' && descriptor.sideEffect !== 'readonly' && omitsIdempotent) {
    warnings.push({
      field: 'sideEffect',
      message: `The ${key} has a side effect and does not say whether it is idempotent, so a call that a crash interrupts is run again. Set idempotent: false if it must never run twice, or idempotent: true if that is harmless.`,
    });
  }
  return warnings;
}

export async function parseVersion(descriptor: Descriptor): Promise<SemVer> {
  const { default: parse } = await import('semver/functions/parse.js');
  const version = parse(descriptor.version);
  if (version) return version;
  throw invalid(
    'version',
    `The version of the ${keyOf(descriptor)} must be a semantic version such as 1.2.0, not "${descriptor.version}".`,
  );
}

/** @throws if a schema that a tool's calls are checked by does not compile. */
export async function checkSchemas({ descriptor, code }: Entry): Promise<void> {
  if (descriptor.kind !== 'tool') return;
  for (const field of ['inputSchema', 'outputSchema'] as const) {
    const schema = descriptor[field];
    if (!schema || (field === 'inputSchema' && code?.prepareInput)) continue;
    await validatorFor(schema).catch((cause: unknown) => {
      throw invalid(
        field,
        `The ${field} of "${descriptor.name}" is not a valid JSON Schema: ${messageOf(cause)}`,
      );
    });
  }
}
