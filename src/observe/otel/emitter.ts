import { createRequire } from 'node:module';
import type * as Otel from '@opentelemetry/api';
import type { Emitter, EngineEvent } from '../../protocol/events.js';
import { RunTrace } from './run-trace.js';

const TRACEPARENT = /^(?!ff)[0-9a-f]{2}-([0-9a-f]{32})-([0-9a-f]{16})-([0-9a-f]{2})(?:-|$)/;

export interface OtelEmitterOptions {
  /** Default: the tracer `ganglion` of the global provider, which may be registered later. */
  tracer?: Otel.Tracer;
}

/**
 * Turns events into nested OpenTelemetry spans with the GenAI attribute names.
 * The provider stays yours to flush and shut down.
 *
 * @example
 * engine.useEmitter(new OtelEmitter());
 */
export class OtelEmitter implements Emitter {
  readonly #api: typeof Otel = createRequire(import.meta.url)('@opentelemetry/api');
  readonly #tracer: Otel.Tracer | undefined;
  readonly #runs = new Map<string, RunTrace>();

  constructor({ tracer }: OtelEmitterOptions = {}) {
    this.#tracer = tracer;
  }

  emit(event: EngineEvent): void {
    const { type, runId, timestamp } = event;
    const run = this.#runs.get(runId);
    if (type === 'run_start') {
      run?.close(timestamp);
      const tracer = this.#tracer ?? this.#api.trace.getTracer('ganglion');
      this.#runs.set(runId, new RunTrace(this.#api, tracer, this.#contextOf(event), event));
      return;
    }
    if (type === 'run_end') this.#runs.delete(runId);
    run?.add(event);
  }

  traceparentOf(runId: string, span: string): string | undefined {
    const context = this.#runs.get(runId)?.toolSpan(span)?.spanContext();
    if (!context || !this.#api.isSpanContextValid(context)) return undefined;
    return `00-${context.traceId}-${context.spanId}-${context.traceFlags.toString(16).padStart(2, '0')}`;
  }

  dispose(): void {
    for (const run of this.#runs.values()) run.close(Date.now());
    this.#runs.clear();
  }

  /** The request's `traceparent` if it is valid, and otherwise whatever is active. */
  #contextOf({ payload }: EngineEvent): Otel.Context {
    const { context, trace, isSpanContextValid } = this.#api;
    const [, traceId = '', spanId = '', flags = '0'] = TRACEPARENT.exec(String(payload.traceparent)) ?? [];
    const parent = { traceId, spanId, traceFlags: Number.parseInt(flags, 16), isRemote: true };
    return isSpanContextValid(parent) ? trace.setSpanContext(context.active(), parent) : context.active();
  }
}
