import { createHash } from 'node:crypto';
import type { StartRecord } from '../protocol/journal.js';
import { isRecord } from '../protocol/validation.js';

/** One level of a key. It prints as `<name><number>:<label>`, less what it lacks. */
export interface Segment {
  name?: string;
  number?: number;
  label?: string;
}

/**
 * Where a step stands in its run, which is the same again on replay. A key is built and printed, and never parsed:
 * what a reader needs to know of a step is in its record.
 */
export class Key {
  private constructor(
    readonly text: string,
    /** The step whose work this is a part of. */
    readonly within: string | undefined,
  ) {}

  static of(segment: Segment, within?: string): Key {
    return new Key(print(segment), within);
  }

  child(segment: Segment): Key {
    return new Key(`${this.text}/${print(segment)}`, this.within);
  }
}

function print({ name = '', number, label }: Segment): string {
  return `${name}${number ?? ''}${label === undefined ? '' : `:${label}`}`;
}

/** What a step is, beyond its kind: what it calls, and with what. */
export type Identity = StartRecord['identity'];

/** A part that either side leaves out is not compared, as the input of a call that never got as far as having one. */
export function isSame(a: Identity, b: Identity): boolean {
  return (a.name ?? b.name) === (b.name ?? a.name) && (a.digest ?? b.digest) === (b.digest ?? a.digest);
}

/** The same for the same JSON, in whatever order its keys come. */
export function digestOf(json: unknown): string {
  const sorted = (_: string, value: unknown) =>
    isRecord(value) && !Array.isArray(value)
      ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
      : value;
  return createHash('sha256').update(JSON.stringify(json, sorted)).digest('base64url').slice(0, 22);
}
