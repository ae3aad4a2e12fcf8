import type { AnyActorRef, EventObject } from 'xstate';

/** A clock for actors whose timers should not keep an otherwise finished process alive. */
export const backgroundClock = {
  setTimeout: (callback: () => void, ms: number) => setTimeout(callback, ms).unref(),
  clearTimeout: (timer: NodeJS.Timeout) => clearTimeout(timer),
};

/** Runs the delays of a root actor, which has yet to start, on the {@link backgroundClock}. */
export function inBackground<Root extends AnyActorRef>(actor: Root): Root {
  actor.system.scheduler = new Scheduler();
  return actor;
}

interface Delay {
  source: AnyActorRef;
  id: string | undefined;
  timer: NodeJS.Timeout;
}

/** XState's own keeps each delay under a property name that no other has, so V8 makes a hidden class for each. */
class Scheduler {
  #delays: Delay[] = [];

  schedule(source: AnyActorRef, target: AnyActorRef, event: EventObject, ms: number, id?: string): void {
    const timer: NodeJS.Timeout = backgroundClock.setTimeout(() => {
      this.#drop((delay) => delay.timer === timer);
      target.send(event);
    }, ms);
    this.#delays.push({ source, id, timer });
  }

  cancel(source: AnyActorRef, id: string): void {
    this.#drop((delay) => delay.source === source && delay.id === id);
  }

  cancelAll(source: AnyActorRef): void {
    this.#drop((delay) => delay.source === source);
  }

  #drop(matches: (delay: Delay) => boolean): void {
    for (const delay of this.#delays) if (matches(delay)) backgroundClock.clearTimeout(delay.timer);
    this.#delays = this.#delays.filter((delay) => !matches(delay));
  }
}
