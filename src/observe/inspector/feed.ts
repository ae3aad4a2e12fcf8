import { z } from 'zod';

/** How many actors a late viewer is told of. Those that have ended make room first. */
const MAX_LIVE_ACTORS = 5_000;
const MAX_ENDED_ACTORS = 200;

/** An event of `@statelyai/inspect`, as far as the feed reads it. */
const eventSchema = z.looseObject({
  type: z.enum(['@xstate.actor', '@xstate.event', '@xstate.snapshot']),
  sessionId: z.string(),
  rootId: z.string().optional(),
  parentId: z.string().optional(),
  sourceId: z.string().optional(),
  event: z.unknown().optional(),
  snapshot: z.unknown().optional(),
});
const stateSchema = z.object({ status: z.string().optional(), value: z.unknown().optional() });

interface Known {
  /** The order in which the actors began, parents first. */
  rank: number;
  definition: string;
  snapshot?: string;
}

/** Passes the inspection events of any number of processes on to viewers, as JSON. */
export class InspectionFeed {
  readonly #live = new Map<string, Known>();
  readonly #ended = new Map<string, Known>();
  readonly #viewers = new Set<(json: string) => void>();
  #sources = 0;
  #actors = 0;

  constructor(private readonly showText: boolean) {}

  /** Adds a process. Each numbers its actors from zero, so its ids get a prefix. */
  source(): { send(event: unknown): void; close(): void } {
    const prefix = `${++this.#sources}/`;
    return {
      send: (event) => this.#pass(prefix, event),
      close: () => {
        for (const id of [...this.#live.keys()]) if (id.startsWith(prefix)) this.#end(id);
      },
    };
  }

  /** Sends each known actor's definition and last state, and then whatever happens. @returns a function that stops it. */
  watch(viewer: (json: string) => void): () => void {
    const known = [...this.#ended.values(), ...this.#live.values()].sort((a, b) => a.rank - b.rank);
    for (const { definition, snapshot } of known) {
      viewer(definition);
      if (snapshot) viewer(snapshot);
    }
    this.#viewers.add(viewer);
    return () => this.#viewers.delete(viewer);
  }

  #pass(prefix: string, raw: unknown): void {
    const event = eventSchema.safeParse(raw).data;
    if (!event) return;
    const own = (id?: string) => id && prefix + id;
    const id = prefix + event.sessionId;
    const state = stateSchema.safeParse(event.snapshot).data;
    const json = JSON.stringify({
      ...event,
      sessionId: id,
      rootId: own(event.rootId),
      parentId: own(event.parentId),
      sourceId: own(event.sourceId),
      event: withhold(event.event, this.showText),
      snapshot: state && Object.assign({}, withhold(event.snapshot, this.showText), state),
    });

    const known = this.#live.get(id);
    if (event.type === '@xstate.actor') {
      this.#live.set(id, { rank: this.#actors++, definition: json });
      trim(this.#live, MAX_LIVE_ACTORS);
    } else if (known && state) {
      known.snapshot = json;
      if (state.status !== 'active') this.#end(id);
    }
    for (const viewer of this.#viewers) viewer(json);
  }

  #end(id: string): void {
    const known = this.#live.get(id);
    if (known) this.#ended.set(id, known);
    this.#live.delete(id);
    trim(this.#ended, MAX_ENDED_ACTORS);
  }
}

function trim(actors: Map<string, Known>, limit: number): void {
  for (const oldest of actors.keys()) {
    if (actors.size <= limit) return;
    actors.delete(oldest);
  }
}

const WITHHELD = '[withheld]';
const MAX_DEPTH = 32;
/** Keys whose values are ids or words of our own. */
const SHOWN_KEYS = /Id$|^(id|src|type|code|status|verdict|outcome|departure)$/;
const WORD = /^\S{1,200}$/;

/** A copy that is fit for JSON. Unless `showText` is set, it keeps shapes, numbers and ids, and no other string. */
function withhold(value: unknown, showText: boolean, key = '', ancestors: object[] = []): unknown {
  if (typeof value === 'string')
    return showText || (SHOWN_KEYS.test(key) && WORD.test(value)) ? value : WITHHELD;
  if (typeof value === 'bigint') return Number(value);
  if (typeof value === 'function') return undefined;
  if (typeof value !== 'object' || value === null) return value;
  if (ancestors.length === MAX_DEPTH || ancestors.includes(value) || ArrayBuffer.isView(value))
    return WITHHELD;

  const inner = (item: unknown, itemKey: string) => withhold(item, showText, itemKey, [...ancestors, value]);
  if ('toJSON' in value && typeof value.toJSON === 'function') return inner(value.toJSON(), key);
  if (Array.isArray(value)) return value.map((item) => inner(item, key));
  const fields = value instanceof Error ? { ...value, message: value.message } : value;
  return Object.fromEntries(Object.entries(fields).map(([name, item]) => [name, inner(item, name)]));
}
