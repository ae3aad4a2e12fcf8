import type { RunSettings } from '../../protocol/request.js';

interface Session {
  passivate(): unknown;
}

/**
 * Counts the sessions at work on a node against `sessions.maxActiveRuns`. The owner of a confined token
 * gets half of that at most, and keeps no more sessions than that in memory.
 */
export class Shares {
  readonly #atWork = new Map<Session, string | undefined>();
  readonly #counts = new Map<string, number>();
  /** Each confined owner's sessions in memory, the least recently used first. */
  readonly #held = new Map<string, Set<Session>>();
  readonly #holders = new Map<Session, string>();
  /** Runs that are woken are never refused. Those beyond their owner's share take no room from others. */
  #beyondShares = 0;

  constructor(readonly limit: number) {}

  get share(): number {
    return Math.max(1, Math.floor(this.limit / 2));
  }

  /** How many more sessions may start work. */
  get room(): number {
    return this.limit - this.#atWork.size + this.#beyondShares;
  }

  hasUsedShare(settings: RunSettings): boolean {
    const owner = ownerIn(settings);
    return owner !== undefined && (this.#counts.get(owner) ?? 0) >= this.share;
  }

  /** Notes that a session has a request. It counts once, however many wait in it. */
  begin(session: Session, settings: RunSettings): void {
    if (this.#atWork.has(session)) return;
    const owner = ownerIn(settings);
    if (this.hasUsedShare(settings)) this.#beyondShares++;
    this.#atWork.set(session, owner);
    if (owner !== undefined) this.#counts.set(owner, (this.#counts.get(owner) ?? 0) + 1);
  }

  /** Notes that a session has no request left. */
  end(session: Session): void {
    const owner = this.#atWork.get(session);
    this.#atWork.delete(session);
    if (owner === undefined) return;
    const left = (this.#counts.get(owner) ?? 1) - 1;
    if (left >= this.share) this.#beyondShares--;
    if (left === 0) this.#counts.delete(owner);
    else this.#counts.set(owner, left);
  }

  /** Notes that a session has left memory, or is about to. */
  forget(session: Session): void {
    const owner = this.#holders.get(session);
    if (owner === undefined) return;
    this.#holders.delete(session);
    const held = this.#held.get(owner);
    if (held?.delete(session) && held.size === 0) this.#held.delete(owner);
  }

  /** Notes that a message keeps a session in memory, even one that is refused. Its sender's oldest idle ones may have to go. */
  hold(session: Session, settings: RunSettings): void {
    const owner = ownerIn(settings);
    if (owner === undefined) return;
    this.forget(session);
    const held = this.#held.get(owner) ?? new Set();
    this.#held.set(owner, held.add(session));
    this.#holders.set(session, owner);
    for (const oldest of held) {
      if (held.size <= this.share) return;
      if (this.#atWork.has(oldest)) continue;
      this.forget(oldest);
      oldest.passivate();
    }
  }
}

function ownerIn({ confined, principal }: RunSettings): string | undefined {
  return confined ? JSON.stringify([principal?.orgId, principal?.userId]) : undefined;
}
