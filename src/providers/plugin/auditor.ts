import { type Auditor, type AuditRecord, LlmStatus } from '../../protocol/audit.js';
import { hasCode, messageOf } from '../../protocol/errors.js';
import { stringAt } from './fields.js';

/** What one of a provider's objects says about its call. A later figure replaces an earlier one. */
export interface Reading extends NonNullable<AuditRecord['metadata']['token_breakdown']> {
  usage?: unknown;
  /** Set only if the call was not a plain success. */
  status?: LlmStatus;
}

/** An auditor for a family, from a function that reads one of its objects. */
export function createAuditor(provider: string, read: (chunk: unknown) => Reading): Auditor {
  return {
    provider,
    auditResponse({ request_id, access_model, organization_id, user_id, ...envelope }, event) {
      const chunks = [
        ...(event.earlier ?? []),
        ...(event.type === 'done' && event.message !== undefined ? [event.message] : []),
      ];
      const readings = chunks.flatMap((chunk) =>
        Object.entries(read(chunk)).filter(([, value]) => value !== undefined),
      );
      const { usage, status = LlmStatus.SUCCESS, ...tokens }: Reading = Object.fromEntries(readings);
      const failure = event.type === 'error' ? event : undefined;
      return {
        request_id,
        provider_id: envelope.provider.id,
        protocol_id: envelope.protocol.id,
        capability: envelope.protocol.capability,
        organization_id,
        user_id,
        access_model,
        status: failure ? statusOfFailure(failure) : status,
        created_at: new Date(event.ts).toISOString(),
        response: event.type === 'done' ? event.text : undefined,
        input_tokens: tokens.input,
        output_tokens: tokens.output,
        time_to_first_token: event.metrics?.timeToFirstTokenMs,
        total_processing_time: event.metrics?.durationMs,
        metadata: {
          usage_raw: usage,
          token_breakdown: tokens,
          ...(failure && { error_message: errorMessageOf(failure.error) }),
        },
      };
    },
  };
}

/** The words in an error, be it thrown or a provider's error body. */
export function errorMessageOf(error: unknown): string {
  return (
    stringAt(error, 'message') ??
    stringAt(error, 'error', 'message') ??
    stringAt(error, 'error') ??
    messageOf(error)
  );
}

function statusOfFailure({ error, status }: { error: unknown; status?: number }): LlmStatus {
  if (hasCode(error, 'PROVIDER_TIMEOUT') || status === 408 || status === 504) return LlmStatus.TIMEOUT;
  if (hasCode(error, 'PROVIDER_RATE_LIMITED') || status === 429) return LlmStatus.RATE_LIMITED;
  return LlmStatus.ERROR;
}
