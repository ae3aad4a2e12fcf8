import type { ModelRules } from '../protocol/settings/providers.js';
import { isRecord } from '../protocol/validation.js';

/**
 * A request's body under a model's `body` and `omit` rules. Lists are joined and objects merged, so that
 * a hosted tool or an effort level takes nothing away from the request's own tools or output format.
 */
export function withRules(
  own: Record<string, unknown>,
  { body = {}, omit = [] }: ModelRules,
): Record<string, unknown> {
  const merged = { ...own };
  for (const [key, added] of Object.entries(body)) merged[key] = combined(own[key], added);
  for (const key of omit) delete merged[key];
  return merged;
}

function combined(own: unknown, added: unknown): unknown {
  if (Array.isArray(own)) return Array.isArray(added) ? [...new Set([...own, ...added])] : added;
  return isRecord(own) && isRecord(added) ? { ...own, ...added } : added;
}
