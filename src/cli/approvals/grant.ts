import { z } from 'zod';
import type { ApprovalRequest } from '../../protocol/tool.js';
import { jsonObject } from '../../protocol/validation.js';
import { visible } from './visible.js';

const MAX_INPUT_LENGTH = 2_000;
/** Quoted or not: the only cost of a false alarm is being asked again. */
const EXPANDS_OR_REDIRECTS = /[$`<>]/;
/** Arguments that limit a command without changing what it does. */
const INCIDENTAL = ['timeout', 'timeoutMs'];

export const grantSchema = z.object({
  tool: z.string(),
  /** For a command: the only arguments that are allowed. Without it, any are. */
  input: jsonObject.optional(),
});

/** What a remembered approval allows. */
export type Grant = z.output<typeof grantSchema>;

/**
 * What remembering this call would allow: any call of the tool, or, if it takes a `command`, that one command.
 * @returns nothing for a command whose text does not say all that it does, such as one with a substitution.
 */
export function grantFor({
  tool,
  input,
  preview,
}: Pick<ApprovalRequest, 'tool' | 'input' | 'preview'>): Grant | undefined {
  const { command } = input;
  if (command === undefined && tool !== 'run-shell') return { tool };
  const kept = Object.fromEntries(Object.entries(input).filter(([name]) => !INCIDENTAL.includes(name)));
  // The preview also names the folder that the session has moved to, which the arguments do not.
  if (tool === 'run-shell' && preview?.endsWith(`\n${command}`)) kept.command = preview;
  if (JSON.stringify(kept).length > MAX_INPUT_LENGTH) return undefined;
  if (typeof command === 'string' && EXPANDS_OR_REDIRECTS.test(command)) return undefined;
  return { tool, input: kept };
}

/** Equal for grants that allow the same. */
export function keyOf({ tool, input }: Grant): string {
  return JSON.stringify([tool, input && Object.entries(input).sort(([a], [b]) => (a < b ? -1 : 1))]);
}

/** One line that is safe to print. */
export function describeGrant({ tool, input }: Grant): string {
  if (!input) return visible(`${tool} (any call)`);
  const { command, ...rest } = input;
  const text = typeof command === 'string' ? command : JSON.stringify(command);
  return visible(`${tool}: ${text}${Object.keys(rest).length > 0 ? `  ${JSON.stringify(rest)}` : ''}`);
}
