import type { AuditRecord } from '../protocol/audit.js';
import type { NativeRequest } from '../protocol/model.js';
import type { ProviderPlugin } from '../protocol/plugin.js';

export interface RecordedCall {
  plugin: ProviderPlugin;
  record: AuditRecord;
  request: NativeRequest;
  chunks: unknown[];
  error?: unknown;
  secrets: string[];
}

export async function recordCall(_folder: string, _call: RecordedCall): Promise<void> {}
