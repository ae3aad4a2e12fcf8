import type { ProviderEvent } from './wire.js';

/** How a model call ended. */
export const LlmStatus = {
  SUCCESS: 'success',
  ERROR: 'error',
  TIMEOUT: 'timeout',
  PARTIAL: 'partial',
  RATE_LIMITED: 'rate_limited',
  INVALID_REQUEST: 'invalid_request',
} as const;

export type LlmStatus = (typeof LlmStatus)[keyof typeof LlmStatus];

/** What is known of a call before it is made. */
export interface AuditEnvelope {
  request_id: string;
  /** The model that was asked for, which is not always the one that the response names. */
  access_model: string;
  provider: { id: string; name: string };
  protocol: { id: string; name: string; capability?: string };
  organization_id?: string;
  user_id?: string;
}

/** The trace that one model call leaves. Token counts are the provider's own figures, not normalised ones. */
export interface AuditRecord {
  request_id: string;
  provider_id: string;
  protocol_id: string;
  capability?: string;
  organization_id?: string;
  user_id?: string;
  access_model: string;
  status: LlmStatus;
  /** ISO 8601. */
  created_at: string;
  response?: string;
  input_tokens?: number;
  output_tokens?: number;
  /** Milliseconds. */
  time_to_first_token?: number;
  total_processing_time?: number;
  metadata: {
    usage_raw?: unknown;
    error_message?: string;
    token_breakdown?: {
      input?: number;
      output?: number;
      cache_read?: number;
      cache_write?: number;
      thinking?: number;
    };
  };
}

/** Turns the last event of a call into its audit record. */
export interface Auditor {
  readonly provider: string;
  auditResponse(
    envelope: AuditEnvelope,
    event: Extract<ProviderEvent, { type: 'done' | 'error' }>,
  ): AuditRecord | Promise<AuditRecord>;
}
