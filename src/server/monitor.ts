import type { FastifyReply, FastifyRequest } from 'fastify';
import type { EngineNode } from '../actors/node.js';
import { Metrics } from '../observe/metrics.js';
import type { Drain } from './drain.js';
import { nodeGauges, queueGauges } from './node-gauges.js';
import { type Probe, probesOf } from './readiness.js';

/** A node's readiness and metrics, shared by all its servers. Nothing is measured until one exists. */
export class Monitor {
  readonly #metrics = new Metrics((model) => this.#isConfigured(model));
  readonly #ready = this.#metrics.gauge('ready', '1 while this node should get traffic.');
  readonly #up = this.#metrics.gauge('dependency_up', '1 while the dependency answers.', 'dependency');
  readonly #requests = this.#metrics.counter('http_requests_total', 'HTTP requests.', 'route', 'status');
  readonly #requestTime = this.#metrics.histogram(
    'http_request_duration_seconds',
    'Time until the end of a response, streams included.',
    'route',
  );
  readonly #probes: [name: string, probe: Probe][];
  readonly #readNode: () => void;
  readonly #readQueues: (isStoreUp: boolean) => Promise<void>;
  #scrape: Promise<string> | undefined;

  constructor(
    private readonly node: EngineNode,
    private readonly drain: Drain,
  ) {
    this.#probes = Object.entries(probesOf(node.host));
    this.#readNode = nodeGauges(this.#metrics, node);
    this.#readQueues = queueGauges(this.#metrics, node);
    node.services.events.add(this.#metrics);
  }

  async isReady(): Promise<boolean> {
    return this.#takesWork && (await this.#down()).length === 0;
  }

  /** The metrics as text. Scrapes that overlap share one reading. */
  scrape(): Promise<string> {
    this.#scrape ??= this.#read().finally(() => {
      this.#scrape = undefined;
    });
    return this.#scrape;
  }

  /** Counts a request when its response closes, under its route's pattern and never its own URL. */
  watch({ method, routeOptions: { url } }: FastifyRequest, { raw }: FastifyReply): void {
    const route = url === undefined ? 'unmatched' : `${method} ${url}`;
    const stop = this.#requestTime.startTimer({ route });
    raw.once('close', () => {
      stop();
      this.#requests.inc({ route, status: raw.headersSent ? raw.statusCode : 'abandoned' });
    });
  }

  #isConfigured(model: string): boolean {
    const { config, models } = this.node.services;
    return (
      Object.values(config.models.capabilityMapping).some((route) => route.model === model) ||
      models.adapters().some(({ defaultModel }) => defaultModel === model)
    );
  }

  get #takesWork(): boolean {
    const { router, host } = this.node;
    return !this.drain.hasBegun && !router.sessions.isDraining && host.standing.isHealthy;
  }

  async #down(): Promise<string[]> {
    const names = this.#probes.map(async ([name, probe]) => ((await probe.isUp()) ? [] : [name]));
    return (await Promise.all(names)).flat();
  }

  async #read(): Promise<string> {
    const down = await this.#down();
    await this.#readQueues(!down.includes('store'));
    this.#readNode();
    for (const [dependency] of this.#probes) this.#up.set({ dependency }, Number(!down.includes(dependency)));
    this.#ready.set(Number(this.#takesWork && down.length === 0));
    return this.#metrics.text();
  }
}
