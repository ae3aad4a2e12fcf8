import { audiencesOf } from '../../protocol/identity.js';
import type { Audience, TaskSpec } from '../../protocol/tasks.js';

/** A list that can lose any member in constant time. A `Set` slows down when it is drained from the front. */
class Line<T> {
  readonly #links = new Map<T, Link<T>>();
  #first: Link<T> | undefined;
  #last: Link<T> | undefined;

  get first(): T | undefined {
    return this.#first?.item;
  }

  push(item: T): void {
    if (this.#links.has(item)) return;
    const link: Link<T> = { item, before: this.#last };
    if (this.#last) this.#last.after = link;
    else this.#first = link;
    this.#last = link;
    this.#links.set(item, link);
  }

  remove(item: T): void {
    const link = this.#links.get(item);
    if (!link) return;
    this.#links.delete(item);
    if (link.before) link.before.after = link.after;
    else this.#first = link.after;
    if (link.after) link.after.before = link.before;
    else this.#last = link.before;
  }
}

interface Link<T> {
  item: T;
  before?: Link<T>;
  after?: Link<T>;
}

/**
 * The waiting tasks of one capability type. Each user has a lane, and the lanes of an audience
 * take turns, so one user's backlog cannot starve another's.
 */
export class FairQueue<Task extends TaskSpec> {
  readonly #lanes = new Map<string, Line<Task>>();
  readonly #turns = new Map<Audience, Line<Line<Task>>>();

  has(audience: Audience): boolean {
    return this.#turns.has(audience);
  }

  add(task: Task): void {
    let lane = this.#lanes.get(laneOf(task));
    if (!lane) {
      lane = new Line();
      this.#lanes.set(laneOf(task), lane);
      for (const audience of audiencesFor(task)) {
        const turns = this.#turns.get(audience) ?? new Line();
        this.#turns.set(audience, turns);
        turns.push(lane);
      }
    }
    lane.push(task);
  }

  take(audience: Audience): Task | undefined {
    const turns = this.#turns.get(audience);
    const lane = turns?.first;
    const task = lane?.first;
    if (!turns || !lane || !task) return undefined;
    turns.remove(lane);
    turns.push(lane);
    this.remove(task);
    return task;
  }

  remove(task: Task): void {
    const lane = this.#lanes.get(laneOf(task));
    lane?.remove(task);
    if (!lane || lane.first) return;
    this.#lanes.delete(laneOf(task));
    for (const audience of audiencesFor(task)) {
      const turns = this.#turns.get(audience);
      turns?.remove(lane);
      if (!turns?.first) this.#turns.delete(audience);
    }
  }
}

function laneOf({ orgId, onBehalfOf }: TaskSpec): string {
  return JSON.stringify([orgId, onBehalfOf]);
}

function audiencesFor({ orgId, onBehalfOf }: TaskSpec): Audience[] {
  return audiencesOf({ orgId, userId: onBehalfOf });
}
