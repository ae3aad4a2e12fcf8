import type { AnyActorRef } from 'xstate';
import { GanglionError } from '../protocol/errors.js';

/**
 * Ties each running statechart to the object that carries out its effects, so that a machine is provided only once.
 * Every root actor has a `system` of its own, which its children share and which XState passes to each effect.
 */
export class ChartOwners<Owner> {
  readonly #bySystem = new WeakMap<object, Owner>();

  /** Makes `owner` that of a root actor, which has yet to start, and of its children. @returns the actor. */
  tie<Root extends AnyActorRef>(owner: Owner, actor: Root): Root {
    this.#bySystem.set(actor.system, owner);
    return actor;
  }

  /** The owner of an actor, given the arguments of its action, delay or invoked logic. */
  of({ self }: { self: { system: object } }): Owner {
    const owner = this.#bySystem.get(self.system);
    if (!owner) throw new GanglionError('INTERNAL', 'A statechart was started without an owner.');
    return owner;
  }
}
