import type { AuditRecord } from '../../protocol/audit.js';
import { hasCode } from '../../protocol/errors.js';
import type { AuditEvent, EngineEvent } from '../../protocol/events.js';
import type { AdapterCallContext, NativeRequest, Usage } from '../../protocol/model.js';
import { createAuditor } from '../../providers/plugin/auditor.js';
import { CallLog } from '../../providers/plugin/exchange.js';
import { pluginFor } from '../../providers/plugins.js';
import { responseNamesIn } from '../../providers/response-names.js';
import type { CallWatcher } from '../../providers/retry.js';
import type { Route } from '../../providers/router.js';
import { secretsOf } from '../../util/secrets.js';
import type { Parts } from '../run/services.js';

type Listeners = Pick<Parts, 'config' | 'events' | 'log' | 'clock' | 'newId'>;

export interface ReportedCall {
  record: AuditRecord;
  /** Absent for an adapter that does not say what it sends. */
  request?: NativeRequest;
  chunks: unknown[];
  error?: unknown;
  context: AdapterCallContext;
  /** Who sells the model, whatever the provider is called in the settings. */
  vendor?: string;
  /** Where in a run the call was made, if in any. */
  place?: Partial<Pick<EngineEvent, 'runId' | 'phase' | 'parentSpan' | 'stepId' | 'agent'>>;
}

/** Sends a call's audit record to the emitters, without the answer's text, and its traffic to the recorder. Never rejects. */
export async function reportCall(
  { config, events, log, clock }: Listeners,
  { record, request, chunks, error, context, vendor, place }: ReportedCall,
): Promise<void> {
  const { traceId, sessionId = '', requestId = record.request_id } = context;
  const { response: _, ...payload } = record;
  if (events.wanted) {
    const { id, model } = responseNamesIn(chunks);
    events.emit({
      type: 'audit',
      timestamp: clock.now(),
      traceId,
      sessionId,
      requestId,
      runId: requestId,
      phase: 'execution',
      ...place,
      payload: { ...payload, vendor, response_id: id, response_model: model },
    } satisfies AuditEvent);
  }
  const plugin = pluginFor(request?.protocol.split('.')[0], config.plugins);
  if (config.record === undefined || !request || !plugin || hasCode(error, 'CANCELLED')) return;
  try {
    const { recordCall } = await import('../../providers/recorder.js');
    await recordCall(config.record, {
      plugin,
      record,
      request,
      chunks,
      error,
      secrets: secretsOf(config),
    });
  } catch (err) {
    log.warn({ err, folder: config.record }, 'could not record a model call');
  }
}

/** Audits one attempt at a call. @returns nothing while nobody listens, so that it then costs nothing. */
export function watchCall(
  parts: Listeners,
  { adapter, provider, model }: Route,
  context: AdapterCallContext,
  place?: ReportedCall['place'],
): CallWatcher | undefined {
  if (!parts.events.wanted && parts.config.record === undefined) return undefined;
  const plugin = pluginFor(adapter.family, parts.config.plugins);
  const requestId = parts.newId();
  let request: NativeRequest | undefined;
  let log = new CallLog(requestId, undefined, parts.clock);
  const protocol = () => plugin?.protocols.find(({ name }) => name === request?.protocol);
  return {
    onRequest(sent) {
      request = sent;
      log = new CallLog(requestId, protocol(), parts.clock);
    },
    onChunk: (chunk) => void log.add(chunk),
    async end({ usage, error }) {
      const name = request?.protocol ?? provider;
      const envelope = {
        request_id: requestId,
        access_model: model,
        provider: { id: provider, name: provider },
        protocol: { id: name, name, capability: protocol()?.capability },
        user_id: context.userId,
        organization_id: context.tenant,
      };
      try {
        const auditor = plugin && request ? plugin.auditor : auditorOf(provider, usage);
        const record = await auditor.auditResponse(
          envelope,
          error === undefined ? log.done(plugin && request ? undefined : {}) : log.failed(error),
        );
        const vendor = adapter.profileOf?.(model).vendor;
        await reportCall(parts, { record, request, chunks: log.chunks, error, context, vendor, place });
      } catch (err) {
        parts.log.error({ err, provider }, 'an auditor failed');
      }
    },
  };
}

/** For an adapter with no plugin, whose normalised usage is all that is known. */
function auditorOf(provider: string, usage: Usage | undefined) {
  const { input, output, cacheRead, cacheWrite, reasoning } = usage ?? {};
  return createAuditor(provider, () => ({
    input,
    output,
    cache_read: cacheRead,
    cache_write: cacheWrite,
    thinking: reasoning,
  }));
}
