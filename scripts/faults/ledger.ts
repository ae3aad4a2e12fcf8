export type EntryKind =
  /** The caller: a request or task was acknowledged. */
  | 'accepted'
  /** The caller: it is about to approve this action, or to retry it. */
  | 'approving'
  | 'retrying'
  /** The caller: it is about to cancel, replace or delete this request, and then that this was answered. */
  | 'stopping'
  | 'stopped'
  /** The caller: how a request or task ended. */
  | 'seen'
  /** The caller: something that it was told is not so. */
  | 'broken'
  /** A tool or handler began. The id is `<request>.<action>`. */
  | 'effect'
  /** The model: a tool's result that it was shown, and an answer that it gave. */
  | 'shown'
  | 'produced'
  /** For the reader of a trace only. */
  | 'trace';

export interface Entry {
  atMs: number;
  by: string;
  kind: EntryKind;
  id: string;
  value: string;
}

/** What the tools, the model and the caller did and saw, in order. The engine writes nothing here. */
export class Ledger {
  readonly entries: Entry[] = [];
  readonly #startedAt = performance.now();

  note(by: string, kind: EntryKind, id: string, value = ''): void {
    this.entries.push({ atMs: Math.round(performance.now() - this.#startedAt), by, kind, id, value });
  }

  all(kind: EntryKind, id?: string): Entry[] {
    return this.entries.filter((entry) => entry.kind === kind && (id ?? entry.id) === entry.id);
  }
}
