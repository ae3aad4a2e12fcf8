import type { Entry } from './ledger.js';
import { LEASE_MS } from './limits.js';

/** A fault of the process or server `id`. One that was never healed lasts for ever. */
interface Fault {
  id: string;
  what: string;
  from: number;
  to: number;
}

const isOfServer = ({ id }: Fault) => id === 'redis' || id === 'nats';

/** When each fault of a trial was in force. */
export class Timeline {
  readonly faults: Fault[] = [];

  constructor(entries: Entry[]) {
    for (const { kind, id, value, at } of entries) {
      if (kind === 'fault') this.faults.push({ id, what: value, from: at, to: Number.POSITIVE_INFINITY });
      if (kind !== 'healed') continue;
      const fault = this.faults.findLast((dealt) => dealt.id === id && dealt.what === value);
      if (fault) fault.to = at;
    }
  }

  /**
   * Whether an attempt between `from` and `to` can have lost its node or its neuron, which is any if none is named.
   * A node that is cut off counts, since the others cannot tell it from a dead one. A fault's leases outlast it.
   */
  harmedProcess(from: number, to: number, neuron?: string): boolean {
    return this.faults.some(
      (fault) =>
        (fault.id.startsWith('node') || (neuron ? fault.id === neuron : !isOfServer(fault))) &&
        fault.from <= to &&
        fault.to + LEASE_MS >= from,
    );
  }

  /** For each move of a run to another process, how long it had no owner while Redis was reachable. */
  takeoversIn(story: Entry[]): number[] {
    const starts = story.filter(({ kind }) => kind === 'began');
    return starts.flatMap(({ by, at }, index) => {
      const before = starts[index - 1];
      if (!before || before.by === by) return [];
      const lastWork =
        story.findLast((entry) => entry.by === before.by && entry.at <= at && entry.kind !== 'seen') ??
        before;
      // A fault after which the owner went on with the run did not cause the move.
      const suspects = this.faults.filter((fault) => fault.from <= at && fault.to >= lastWork.at);
      const own = suspects.filter(({ id }) => id === before.by);
      const last = own.at(-1);
      // Faults that overlap are one loss, which began with the first of them.
      const cause = last ? own.find(({ to }) => to >= last.from) : suspects.findLast(isOfServer);
      const from = Math.max(cause?.from ?? lastWork.at, before.at);
      return at - from - this.#redisAwayMs(from, at);
    });
  }

  /** Redis suffers one fault at a time. A full one is still reachable. */
  #redisAwayMs(from: number, to: number): number {
    return this.faults
      .filter(({ id, what }) => id === 'redis' && what !== 'full')
      .reduce((sum, fault) => sum + Math.max(0, Math.min(to, fault.to) - Math.max(from, fault.from)), 0);
  }
}
