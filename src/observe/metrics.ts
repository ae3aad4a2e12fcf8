import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { Emitter, EngineEvent } from '../protocol/events.js';
import { startOf } from '../protocol/text.js';
import { isRecord } from '../protocol/validation.js';

export const METRICS_CONTENT_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

const MAX_LABEL_VALUES = 100;
const MAX_LABEL_LENGTH = 128;
const BUCKETS = [0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300];
const TOKEN_KINDS = {
  input: 'input',
  output: 'output',
  cacheRead: 'cache_read',
  cacheWrite: 'cache_write',
  reasoning: 'reasoning',
};

/** Tools of neurons that anyone may start, under names of their choice that hold their ids. */
const OWNED_TOOL = /^(user|org|desktop)\//;
/** Other neurons' tools, whose names are chosen by whoever has a token with `allow`. */
const GUEST_TOOL = /^(?!core\/).*\//;
/** The failures that only a tool that exists can have. Any other may befall a name that a model made up. */
const OF_REAL_TOOL = /^(TOOL_(?!NOT_FOUND)|TASK_|OUTCOME_UNKNOWN)/;

/**
 * A label whose values come from outside. The first hundred keep their names, and the rest are `other`.
 * A value that is not known to be real takes no place.
 */
export function boundedLabel(): (value: unknown, isReal?: boolean) => string {
  const known = new Set<string>();
  return (value, isReal = true) => {
    const name = startOf(String(value), MAX_LABEL_LENGTH);
    if (isReal && known.size < MAX_LABEL_VALUES) known.add(name);
    return known.has(name) ? name : isReal ? 'other' : 'unknown';
  };
}

/** One engine's Prometheus metrics. As an emitter, it counts what runs do. */
export class Metrics implements Emitter {
  readonly #registry = new Registry();
  readonly #provider = boundedLabel();
  readonly #model = boundedLabel();
  readonly #tool = boundedLabel();
  readonly #guestTool = boundedLabel();
  readonly #started = this.counter('runs_started_total', 'Runs begun or resumed.', 'resumed');
  readonly #runs = this.counter('runs_total', 'Runs that ended or were suspended.', 'status');
  readonly #errors = this.counter('run_errors_total', 'Runs that ended with an error.', 'code');
  readonly #runTime = this.histogram('run_duration_seconds', 'Time that ended runs took.');
  readonly #phaseTime = this.histogram('phase_duration_seconds', 'Time in each phase.', 'phase');
  readonly #calls = this.counter('model_calls_total', "Runs' model calls.", 'provider', 'model', 'outcome');
  readonly #callTime = this.histogram(
    'model_call_duration_seconds',
    "Time of runs' model calls, with their retries.",
    'provider',
    'model',
  );
  readonly #tokens = this.counter(
    'tokens_total',
    "Tokens of runs' model calls.",
    'provider',
    'model',
    'kind',
  );
  readonly #attempts = this.counter(
    'provider_requests_total',
    'Requests to providers, with retries and relayed calls.',
    'provider',
    'status',
  );
  readonly #tools = this.counter('tool_calls_total', 'Tool calls.', 'tool', 'outcome');
  readonly #toolTime = this.histogram('tool_call_duration_seconds', 'Time of tool calls.', 'tool');

  /** `isConfigured` tells the models that the settings name, which keep their names whatever others are asked for. */
  constructor(private readonly isConfigured: (model: string) => boolean) {}

  counter(name: string, help: string, ...labelNames: string[]): Counter {
    return new Counter(this.#options(name, help, labelNames));
  }

  gauge(name: string, help: string, ...labelNames: string[]): Gauge {
    return new Gauge(this.#options(name, help, labelNames));
  }

  histogram(name: string, help: string, ...labelNames: string[]): Histogram {
    return new Histogram({ ...this.#options(name, help, labelNames), buckets: BUCKETS });
  }

  /** Everything, in Prometheus's text format. */
  text(): Promise<string> {
    return this.#registry.metrics();
  }

  emit({ type, phase, payload }: EngineEvent): void {
    const seconds = amountOf(payload.durationMs) / 1000;
    switch (type) {
      case 'run_start':
        this.#started.inc({ resumed: String(payload.resumed === true) });
        break;
      case 'run_end':
        this.#runs.inc({ status: payload.suspended ? 'suspended' : String(payload.status) });
        if (!payload.suspended) this.#runTime.observe(seconds);
        break;
      case 'error':
        this.#errors.inc({ code: String(payload.code) });
        break;
      case 'phase_exit':
        this.#phaseTime.observe({ phase }, seconds);
        break;
      case 'llm_call_end':
        this.#countModelCall(payload, seconds);
        break;
      case 'audit':
        this.#attempts.inc({ provider: this.#provider(payload.provider_id), status: String(payload.status) });
        break;
      case 'tool_call_end': {
        const tool = this.#toolLabel(payload);
        this.#tools.inc({ tool, outcome: outcomeOf(payload) });
        this.#toolTime.observe({ tool }, seconds);
      }
    }
  }

  #toolLabel({ tool, success, errorCode }: EngineEvent['payload']): string {
    const name = String(tool);
    if (errorCode === 'TOOL_NOT_FOUND') return 'unknown';
    const [namespace] = OWNED_TOOL.exec(name) ?? [];
    if (namespace) return `${namespace}*`;
    const label = GUEST_TOOL.test(name) ? this.#guestTool : this.#tool;
    return label(name, success === true || OF_REAL_TOOL.test(String(errorCode)));
  }

  #countModelCall(payload: EngineEvent['payload'], seconds: number): void {
    const name = String(payload.model);
    const model = this.isConfigured(name) ? name : this.#model(name, payload.success === true);
    const labels = { provider: this.#provider(payload.provider), model };
    this.#calls.inc({ ...labels, outcome: outcomeOf(payload) });
    this.#callTime.observe(labels, seconds);
    const usage = isRecord(payload.usage) ? payload.usage : {};
    for (const [field, kind] of Object.entries(TOKEN_KINDS))
      if (usage[field] !== undefined) this.#tokens.inc({ ...labels, kind }, amountOf(usage[field]));
  }

  #options(name: string, help: string, labelNames: string[]) {
    return { name: `ganglion_${name}`, help, labelNames, registers: [this.#registry] };
  }
}

const outcomeOf = ({ success }: EngineEvent['payload']) => (success ? 'success' : 'error');

const amountOf = (value: unknown) => (typeof value === 'number' && value > 0 ? value : 0);
