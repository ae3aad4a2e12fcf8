import type { DescriptorKind, DescriptorOf } from '../protocol/descriptors.js';
import type { Logger } from '../protocol/logger.js';
import { type Entry, keyOf } from './entry.js';
import { disabledAmong, outsideNeeds } from './requirements.js';

type Lists = { [Kind in DescriptorKind]: DescriptorOf<Kind>[] };

/** The latest version of each name, less those whose requirements are unmet. It is worked out only after a change. */
export class ActiveDescriptors {
  entries: Entry[] = [];
  lists: Lists = { rule: [], skill: [], tool: [], agent: [] };
  disabled = new Map<Entry, string>();
  /** Names the tools that other sources offer now. */
  elsewhere: () => Iterable<string> = () => [];

  #stale = false;
  #needs = new Set<string>();
  #offered = new Set<string>();
  #latest: Entry[] = [];

  constructor(
    private readonly latest: () => Entry[],
    private readonly log: Logger,
  ) {}

  invalidate(): void {
    this.#stale = true;
  }

  current(): this {
    if (this.#stale) {
      this.#latest = this.latest();
      this.#needs = outsideNeeds(this.#latest);
    }
    if (!this.#stale && this.#needs.size === 0) return this;
    const offered = new Set(
      Array.from(this.elsewhere(), (name) => keyOf({ kind: 'tool', name })).filter((key) =>
        this.#needs.has(key),
      ),
    );
    if (
      !this.#stale &&
      offered.size === this.#offered.size &&
      [...offered].every((key) => this.#offered.has(key))
    )
      return this;
    this.#stale = false;
    this.#offered = offered;
    this.#resolve();
    return this;
  }

  #resolve(): void {
    const disabled = disabledAmong(this.#latest, this.#offered);
    for (const [entry, reason] of disabled)
      if (!this.disabled.has(entry)) this.log.warn({ path: entry.origin?.path }, reason);
    this.disabled = disabled;
    this.entries = this.#latest.filter((entry) => !disabled.has(entry));
    this.lists = {
      rule: this.#listOf('rule'),
      skill: this.#listOf('skill'),
      tool: this.#listOf('tool'),
      agent: this.#listOf('agent'),
    };
  }

  /** Keeps the old array when nothing of this kind has changed, since callers cache by its identity. */
  #listOf<Kind extends DescriptorKind>(kind: Kind): DescriptorOf<Kind>[] {
    const old: DescriptorOf<Kind>[] = this.lists[kind];
    const next = this.entries
      .map(({ descriptor }) => descriptor)
      .filter((descriptor): descriptor is DescriptorOf<Kind> => descriptor.kind === kind);
    return next.length === old.length && next.every((descriptor, at) => descriptor === old[at]) ? old : next;
  }
}
