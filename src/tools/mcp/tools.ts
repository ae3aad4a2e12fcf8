import { z } from 'zod';
import type { McpServerSettings } from '../../config/settings/mcp.js';
import { type SideEffect, type ToolDescriptor, toolDescriptorSchema } from '../../protocol/descriptors.js';
import { matches } from '../../protocol/identity.js';
import { quotable } from '../../protocol/text.js';
import { jsonObject } from '../../protocol/validation.js';

const DEFAULT_CEILING_MS = 600_000;
const MAX_NAME_LENGTH = 1_000;
const MAX_DESCRIPTION_LENGTH = 20_000;

const cutAt = (length: number) => z.string().overwrite((text) => quotable(text, length));
const hint = z.boolean().optional().catch(undefined);

/** More lenient than the SDK's schema, which would lose every tool of a server to one slip. */
export const listedToolSchema = z.object({
  name: z.string().min(1).max(MAX_NAME_LENGTH),
  title: cutAt(MAX_NAME_LENGTH).nullish(),
  description: cutAt(MAX_DESCRIPTION_LENGTH).nullish(),
  inputSchema: jsonObject.nullish(),
  annotations: z.object({ readOnlyHint: hint, destructiveHint: hint, idempotentHint: hint }).nullish(),
  execution: z.object({ taskSupport: z.string().nullish() }).nullish(),
});

/** A tool as its server describes it. */
export type ListedTool = z.output<typeof listedToolSchema>;

export const namespaced = (serverId: string, name: string): string => `${serverId}__${name}`;

/** The lists may name a tool with or without its server's prefix. */
export function isAllowed(serverId: string, settings: McpServerSettings, name: string): boolean {
  const covers = (pattern: string) =>
    matches(pattern, name) ||
    (pattern.startsWith(namespaced(serverId, '')) && matches(pattern, namespaced(serverId, name)));
  return (settings.allowTools?.some(covers) ?? true) && !settings.denyTools?.some(covers);
}

/** How long a call may be silent, and how long it may take in all. */
export function limitsOf(settings: McpServerSettings, name: string): { silenceMs: number; totalMs: number } {
  const silenceMs = settings.toolOverrides[name]?.timeoutMs ?? settings.timeoutMs;
  return { silenceMs, totalMs: settings.maxTotalTimeoutMs ?? Math.max(DEFAULT_CEILING_MS, silenceMs) };
}

/** Annotations inform `sideEffect` and `idempotent`. Approval comes from the settings alone. */
export function descriptorOf(
  serverId: string,
  settings: McpServerSettings,
  tool: ListedTool,
): ToolDescriptor {
  const hints = (settings.trustAnnotations && tool.annotations) || {};
  const known = settings.toolOverrides[tool.name] ?? {};
  const hinted: SideEffect = hints.readOnlyHint
    ? 'readonly'
    : hints.destructiveHint
      ? 'irreversible'
      : 'write';
  const sideEffect = known.sideEffect ?? hinted;
  const prefix = settings.description ? `[${serverId}: ${settings.description}] ` : '';
  return toolDescriptorSchema.parse({
    kind: 'tool',
    name: namespaced(serverId, tool.name),
    description: prefix + (tool.description || tool.title || tool.name),
    inputSchema: { type: 'object', ...tool.inputSchema },
    sideEffect,
    idempotent:
      known.idempotent ?? (sideEffect === 'readonly' || (sideEffect === hinted && !!hints.idempotentHint)),
    requiresApproval: settings.requiresApproval || !!known.requiresApproval,
    timeout: limitsOf(settings, tool.name).totalMs,
    ...(tool.title && { displayName: tool.title }),
    ...(settings.tags && { tags: settings.tags }),
    ...(settings.expandOnKeywordMatch && { trigger: { type: 'keyword', keywords: settings.keywords } }),
  });
}
