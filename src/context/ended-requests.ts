import { createHash } from 'node:crypto';
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import type { EngineOutput } from '../protocol/output.js';
import type { StoredTurn } from './stored-turns.js';

const RECENT = 64;
/** After 10,000 requests, one new id in 200 costs a needless read of the journal. */
const FILTER_BYTES = 16_384;

/**
 * The requests of a session that have ended, in fixed memory. The latest keep their outputs.
 * Older ids are in a Bloom filter, which never misses one; the journal settles each of its matches.
 */
export class EndedRequests {
  /** `undefined` is for a request that a crash cut short and a newer one replaced. */
  readonly #recent = new Map<string, EngineOutput | undefined>();
  #filter: Buffer | undefined;

  /** Without a way to read the journal, nothing leaves memory. */
  constructor(private readonly readJournal?: () => AsyncIterable<StoredTurn>) {}

  /** Outputs in memory. */
  get size(): number {
    return this.#recent.size;
  }

  has(requestId: string): boolean {
    return this.#recent.has(requestId);
  }

  get(requestId: string): EngineOutput | undefined {
    return this.#recent.get(requestId);
  }

  set(requestId: string, output: EngineOutput | undefined): void {
    this.#recent.set(requestId, output);
    const [oldest] = this.#recent.keys();
    if (oldest === undefined || this.#recent.size <= RECENT || !this.readJournal) return;
    this.#mark(oldest);
    this.#recent.delete(oldest);
  }

  /** Whether only {@link lookUp} can tell if the request has ended. */
  isInDoubt(requestId: string): boolean {
    const filter = this.#filter;
    if (!filter || this.has(requestId)) return false;
    return bitsOf(requestId).every(({ byte, mask }) => filter.readUInt8(byte) & mask);
  }

  /** Searches the journal. @returns nothing for a request that is new or still open. */
  async lookUp(requestId: string): Promise<{ output?: EngineOutput } | undefined> {
    for await (const { request, output, isOpen } of this.readJournal?.() ?? [])
      if (request.requestId === requestId) return isOpen ? undefined : { output };
    return undefined;
  }

  /** Every id, as text of a bounded length. */
  save(): string {
    for (const requestId of this.#recent.keys()) this.#mark(requestId);
    return this.#filter ? deflateRawSync(this.#filter).toString('base64') : '';
  }

  restore(saved: string): void {
    if (saved) this.#filter = inflateRawSync(Buffer.from(saved, 'base64'), { maxOutputLength: FILTER_BYTES });
  }

  #mark(requestId: string): void {
    this.#filter ??= Buffer.alloc(FILTER_BYTES);
    for (const { byte, mask } of bitsOf(requestId))
      this.#filter.writeUInt8(this.#filter.readUInt8(byte) | mask, byte);
  }
}

function bitsOf(requestId: string): { byte: number; mask: number }[] {
  const digest = createHash('sha256').update(requestId).digest();
  return [0, 4, 8, 12].map((offset) => {
    const bit = digest.readUInt32BE(offset) % (FILTER_BYTES * 8);
    return { byte: bit >> 3, mask: 1 << (bit & 7) };
  });
}
