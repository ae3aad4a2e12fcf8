import { GanglionError } from '../protocol/errors.js';
import type { Store, Table } from '../store/store.js';

const MAX_LENGTH = 50_000_000;
const SWEEP_PERIOD_MS = 3_600_000;

/** One session's tool results that were too large for a prompt. */
export class StoredResults {
  constructor(
    private readonly store: Store,
    private readonly sessionId: string,
  ) {}

  async put(id: string, text: string, ttlMs: number): Promise<void> {
    if (text.length > MAX_LENGTH)
      throw new GanglionError('PAYLOAD_TOO_LARGE', `A stored result holds at most ${MAX_LENGTH} characters.`);
    await this.#sweep(Math.min(ttlMs, SWEEP_PERIOD_MS));
    await this.#table('result-expiries').set(this.#keyOf(id), String(Date.now() + ttlMs));
    await this.#table('results').set(this.#keyOf(id), text, { ttlMs });
  }

  get(id: string): Promise<string | undefined> {
    return this.#table('results').get(this.#keyOf(id));
  }

  /** Removes every result of the session. */
  async forget(): Promise<void> {
    const own = JSON.stringify([this.sessionId, '']).slice(0, -2);
    await this.#remove((key) => key.startsWith(own));
  }

  /** A table need not free an expired entry that nobody reads. The list of expiries finds those without loading them. */
  async #sweep(periodMs: number): Promise<void> {
    const turn = crypto.randomUUID();
    if ((await this.#table('duties').claim('results', turn, { ttlMs: periodMs })) !== turn) return;
    await this.#remove((_, expiresAt) => expiresAt <= Date.now());
  }

  async #remove(matches: (key: string, expiresAt: number) => boolean): Promise<void> {
    const expiries = this.#table('result-expiries');
    for (const [key, expiresAt] of await expiries.entries()) {
      if (!matches(key, Number(expiresAt))) continue;
      await this.#table('results').delete(key);
      await expiries.delete(key);
    }
  }

  #table(name: string): Table {
    return this.store.table(name, { ofSessions: true });
  }

  #keyOf(id: string): string {
    return JSON.stringify([this.sessionId, id]);
  }
}
