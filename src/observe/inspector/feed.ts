import { z } from 'zod';
import { withhold } from './withhold.js';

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
