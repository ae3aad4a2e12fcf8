/** Each body within its limit fits a small heap, but a few at once do not. So large ones take turns, as memory allows. */

import { setTimeout } from 'node:timers/promises';
import { getHeapStatistics } from 'node:v8';
import { GanglionError } from '../protocol/errors.js';
import { nextTurn } from '../util/pause.js';
import { Turns } from '../util/turns.js';

/** Bodies that wait are held outside the heap. */
const MAX_WAITING_BYTES = 1024 * 1024 * 1024;
/** While a body is handled, its text is held up to this many times: parsed, and on its way to a store and to a model. */
const COPIES = 4;
const BYTES_PER_VALUE = 40;
/** V8's limit includes the young generation, where nothing stays. The rest is kept for small requests. */
const SPARE_BYTES = 64 * 1024 * 1024;
/** A body's copies are made within this time. Whatever it holds for longer shows in the heap's own figure. */
const BUSY_MS = 10_000;
/** Forced collections take at most one part in this many of the time. */
const COLLECTION_SHARE = 5;

/** A body that has been weighed, and not yet parsed. */
export interface Weighed<T> {
  text: string;
  values: number;
  build(): T;
}

interface Admitted {
  bytes: number;
  over: Promise<unknown>;
}

export class BodyRoom {
  readonly #admitted = new Set<Admitted>();
  readonly #turns = new Turns(1);
  #waitingBytes = 0;
  #nextCollection = 0;

  /** `free` gives the bytes of heap that are left. */
  constructor(private readonly free: () => number = freeHeap) {}

  /**
   * Builds a body once the heap has room for it. `answered` settles when its request is over.
   * @throws `OVERLOADED` if there is no room even when it is alone.
   */
  async admit<T>(
    owner: string,
    length: number,
    answered: Promise<unknown>,
    read: () => Weighed<T>,
  ): Promise<T> {
    if (this.#waitingBytes + length > MAX_WAITING_BYTES) throw noRoom();
    this.#waitingBytes += length;
    const built = this.#turns.take(owner, async () => {
      await nextTurn();
      const { text, values, build } = read();
      // One character beyond Latin-1 makes its whole string take two bytes for each.
      const width = /[^\0-\xff]|\\u(?!00)/.test(text) ? 2 : 1;
      const bytes = text.length * width * COPIES + values * BYTES_PER_VALUE;
      await this.#roomFor(bytes);
      await nextTurn();
      const body = build();
      await nextTurn();
      this.#hold(bytes, answered);
      return body;
    });
    return built.finally(() => {
      this.#waitingBytes -= length;
    });
  }

  async #roomFor(bytes: number): Promise<void> {
    const fits = () => [...this.#admitted].reduce((sum, other) => sum + other.bytes, bytes) <= this.free();
    for (const { over } of this.#admitted) if (!fits()) await over;
    if (fits()) return;
    // What is in use may be the remains of earlier bodies, which an idle process has no reason to collect.
    await wait(this.#nextCollection - performance.now());
    const start = performance.now();
    await collectGarbage();
    this.#nextCollection = start + (performance.now() - start) * COLLECTION_SHARE;
    if (!fits()) throw noRoom();
  }

  #hold(bytes: number, answered: Promise<unknown>): void {
    const admitted: Admitted = {
      bytes,
      over: Promise.race([answered, wait(BUSY_MS)]).then(() => this.#admitted.delete(admitted)),
    };
    this.#admitted.add(admitted);
  }
}

/** One for the process, as the heap is. */
export const roomForBodies = new BodyRoom();

function freeHeap(): number {
  const { heap_size_limit: limit, used_heap_size: used } = getHeapStatistics();
  return limit - SPARE_BYTES - used;
}

const wait = (ms: number) => setTimeout(Math.max(0, ms), undefined, { ref: false });

/** The inspector's in-process session is Node's one way to ask for this without a flag. It opens no port. */
async function collectGarbage(): Promise<void> {
  if (!process.features.inspector) return;
  const { Session } = await import('node:inspector/promises');
  const session = new Session();
  session.connect();
  try {
    await session.post('HeapProfiler.collectGarbage');
  } finally {
    // Disconnecting from within the inspector's own callback can hang.
    await nextTurn();
    session.disconnect();
  }
}

function noRoom(): GanglionError {
  return new GanglionError(
    'OVERLOADED',
    'This node has too little memory left for so large a body. Try again later, or send less.',
  );
}
