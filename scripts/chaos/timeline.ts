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
  /** By session, each as if its node had begun the run. */
  readonly #claims = new Map<string, Entry[]>();

  constructor(entries: Entry[]) {
    for (const { kind, id, value, at } of entries) {
      if (kind === 'fault') this.faults.push({ id, what: value, from: at, to: Number.POSITIVE_INFINITY });
      if (kind === 'claimed')
        this.#claims.set(id, [...(this.#claims.get(id) ?? []), { kind, id, value, at, by: value }]);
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
    const starts = this.#ownersIn(story);
    return starts.flatMap(({ by, at }, index) => {
      const before = starts[index - 1];
      const hasMoved = before && (before.by !== by || before.kind === 'claimed');
      if (!hasMoved || isSentAgain(story, before, by, at)) return [];
      const work = before.kind === 'claimed' ? [] : story.filter(({ kind }) => kind !== 'seen');
      const lastWork = work.findLast((entry) => entry.by === before.by && entry.at <= at) ?? before;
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

  /** Each start of a run, and each claim of a node that was itself harmed before any had begun the run again. */
  #ownersIn(story: Entry[]): Entry[] {
    const starts = story.filter(({ kind }) => kind === 'began');
    const requestId = starts[0]?.id ?? '';
    const claims = this.#claims.get(requestId) ?? this.#claims.get(requestId.replace(/-\d+$/, '')) ?? [];
    const cutShort = claims.filter(({ by, at }) => {
      const after = starts.find((start) => start.at >= at);
      if (!after || after === starts[0]) return false;
      return this.faults.some(({ id, from, to }) => id === by && from <= after.at && to >= at);
    });
    return [...starts, ...cutShort].sort((a, b) => a.at - b.at);
  }

  /** Redis suffers one fault at a time. A full one is still reachable. */
  #redisAwayMs(from: number, to: number): number {
    return this.faults
      .filter(({ id, what }) => id === 'redis' && what !== 'full')
      .reduce((sum, fault) => sum + Math.max(0, Math.min(to, fault.to) - Math.max(from, fault.from)), 0);
  }
}

/** A run whose node was lost before it had stored the request is nobody's to take over. It waits for its caller. */
function isSentAgain(story: Entry[], before: Entry, by: string, at: number): boolean {
  const earlier = story.filter((entry) => entry.at <= at);
  return (
    earlier.some((entry) => entry.kind === 'new' && entry.by === by && entry.at >= before.at) &&
    !earlier.some((entry) => entry.at < at && ['accepted', 'effect', 'produced'].includes(entry.kind))
  );
}
