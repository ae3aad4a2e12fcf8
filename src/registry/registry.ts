import { z } from 'zod';
import type { Config } from '../config/config.js';
import {
  DESCRIPTOR_KINDS,
  type Descriptor,
  type DescriptorKind,
  type DescriptorOf,
} from '../protocol/descriptors.js';
import type { Logger } from '../protocol/logger.js';
import { callback, count, parseOrThrow, section } from '../protocol/validation.js';
import type { Semantics } from '../protocol/vectors.js';
import { Catalogue } from './catalogue.js';
import { type Match, Ranker } from './discovery/ranker.js';
import type { TriggerHandler } from './discovery/triggers.js';

export interface DiscoverOptions<Kind extends DescriptorKind = DescriptorKind> {
  /** Default: every kind. */
  kind?: Kind;
  /** The most matches to give. Default: 10. */
  limit?: number;
  /** Only descriptors that have all of these tags. */
  tags?: string[];
}

const searchSchema = section({
  query: z.string(),
  kind: z.enum(DESCRIPTOR_KINDS).optional(),
  limit: count.default(10),
  tags: z.array(z.string()).default([]),
});

const triggerSchema = section({ name: z.string().min(1), handler: callback<TriggerHandler>() });

/** The catalogue of descriptors, with the means to find those that suit a request. */
export class Registry extends Catalogue {
  /** Ranks any descriptors, such as those of neurons, which the catalogue does not hold. */
  readonly ranker: Ranker;
  readonly #triggers = new Map<string, TriggerHandler>();

  constructor(config: Config, log: Logger, semantics: Semantics) {
    super(config, log);
    this.ranker = new Ranker(semantics, config.discovery.timeoutMs, log);
  }

  override async load(elsewhere: () => Iterable<string>, mount?: () => Promise<void>): Promise<void> {
    await super.load(elsewhere, mount);
    if (this.config.registry.enableVectorIndexing) await this.ranker.index(this.#all());
  }

  /**
   * The descriptors that best suit `query`, best first. It only proposes: triggers and the gate play no part.
   * @example
   * const [best] = await engine.registry.discover('Will it rain?', { kind: 'tool', limit: 5 });
   */
  discover<Kind extends DescriptorKind = DescriptorKind>(
    query: string,
    options?: DiscoverOptions<Kind>,
  ): Promise<Match<DescriptorOf<Kind>>[]>;
  async discover(query: string, options: DiscoverOptions = {}): Promise<Match[]> {
    const { kind, limit, tags } = parseOrThrow(
      searchSchema,
      { ...options, query },
      'INVALID_INPUT',
      'search',
    );
    const candidates = kind ? this.list(kind, { tags }) : this.#all(tags);
    return (await this.ranker.rank(query, candidates)).slice(0, limit);
  }

  /** Supplies the function that a `{ type: 'custom', handler: name }` trigger names. */
  registerTrigger(name: string, handler: TriggerHandler): void {
    parseOrThrow(triggerSchema, { name, handler }, 'INVALID_INPUT', 'trigger');
    this.#triggers.set(name, handler);
  }

  /** The function that was registered under `name`, if any. */
  triggerHandler(name: string): TriggerHandler | undefined {
    return this.#triggers.get(name);
  }

  #all(tags?: string[]): Descriptor[] {
    return DESCRIPTOR_KINDS.flatMap((kind) => this.list(kind, { tags }));
  }
}
