import type * as Otel from '@opentelemetry/api';
import type { EngineEvent } from '../../protocol/events.js';
import { isRecord } from '../../protocol/validation.js';
import {
  auditedOf,
  describeAgent,
  describeModelCall,
  describePhase,
  describeRun,
  describeStep,
  describeToolCall,
  flatten,
  resultOf,
  type SpanDescription,
} from './attributes.js';

/** The open spans of one run. */
export class RunTrace {
  readonly #root: Otel.Span;
  /** By kind and name, parents before their children. */
  readonly #open = new Map<string, Otel.Span>();

  constructor(
    private readonly api: typeof Otel,
    private readonly tracer: Otel.Tracer,
    private readonly context: Otel.Context,
    start: EngineEvent,
  ) {
    const { name, attributes } = describeRun(start);
    this.#root = tracer.startSpan(name, { attributes, startTime: start.timestamp }, context);
  }

  toolSpan(name: string): Otel.Span | undefined {
    return this.#open.get(`tool ${name}`);
  }

  add(event: EngineEvent): void {
    const { type, span, phase, payload, timestamp } = event;
    switch (type) {
      case 'phase_enter':
        this.#start(`phase ${phase}`, describePhase(event), this.#root, event);
        break;
      case 'phase_exit':
        this.#end(`phase ${phase}`, event);
        break;
      case 'step_start':
        this.#start(`step ${span}`, describeStep(event), this.#parentOf(event), event);
        break;
      case 'step_end':
        this.#end(`step ${span}`, event);
        break;
      case 'llm_call_start':
        this.#start(`model ${span}`, describeModelCall(event), this.#parentOf(event), event);
        break;
      case 'llm_call_end':
        this.#end(`model ${span}`, event);
        break;
      case 'tool_call_start':
        this.#start(`tool ${span}`, describeToolCall(event), this.#parentOf(event), event);
        break;
      case 'tool_call_end':
        this.#end(`agent ${span}`, event);
        this.#end(`tool ${span}`, event);
        break;
      case 'run_end':
        this.#root.setAttributes(resultOf(event));
        this.close(timestamp);
        break;
      default:
        if (type === 'audit') this.#open.get(`model ${event.parentSpan}`)?.setAttributes(auditedOf(event));
        if (type === 'error') this.#fail(this.#root, payload);
        this.#parentOf(event).addEvent(type, flatten(payload), timestamp);
    }
  }

  /** Ends the run's span, and before it any whose work was cut short. */
  close(timestamp: number): void {
    for (const span of [...this.#open.values()].reverse()) {
      this.#fail(span, { code: 'CANCELLED', message: 'The run ended first.' });
      span.end(timestamp);
    }
    this.#open.clear();
    this.#root.end(timestamp);
  }

  #parentOf(event: EngineEvent): Otel.Span {
    const { parentSpan, phase, agent } = event;
    const call = this.#open.get(`tool ${parentSpan}`);
    // A sub-agent is called as a tool is, and shows itself by the first event from inside that call.
    if (call && agent) {
      const key = `agent ${parentSpan}`;
      return this.#open.get(key) ?? this.#start(key, describeAgent(event), call, event);
    }
    return call ?? this.#open.get(`step ${parentSpan}`) ?? this.#open.get(`phase ${phase}`) ?? this.#root;
  }

  #start(
    key: string,
    { name, attributes }: SpanDescription,
    parent: Otel.Span,
    event: EngineEvent,
  ): Otel.Span {
    const { trace, SpanKind } = this.api;
    const kind = key.startsWith('model ') ? SpanKind.CLIENT : SpanKind.INTERNAL;
    const options = { kind, attributes, startTime: event.timestamp };
    const span = this.tracer.startSpan(name, options, trace.setSpan(this.context, parent));
    this.#open.get(key)?.end(event.timestamp);
    this.#open.set(key, span);
    return span;
  }

  #end(key: string, event: EngineEvent): void {
    const span = this.#open.get(key);
    if (!span) return;
    this.#open.delete(key);
    const { success, error, errorCode } = event.payload;
    if (success === false) this.#fail(span, isRecord(error) ? error : { code: errorCode });
    span.setAttributes(resultOf(event)).end(event.timestamp);
  }

  #fail(span: Otel.Span, { code = '_OTHER', message = code }: Record<string, unknown>): void {
    span.setAttribute('error.type', String(code));
    span.setStatus({ code: this.api.SpanStatusCode.ERROR, message: String(message) });
  }
}
