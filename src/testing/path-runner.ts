import { Actor, type AnyActorRef, type InspectionEvent, isMachineSnapshot } from 'xstate';
import { GanglionError } from '../protocol/errors.js';
import { deferred } from '../util/waiting.js';
import { nameOf, type Path, type Step } from './paths.js';

/**
 * Makes a step happen, if it will not happen by itself. It is called the moment that the actor has taken
 * the step before, so whatever it does at once comes ahead of the work that the state has begun.
 */
export type Cause = (step: Step, actor: AnyActorRef) => unknown;

/**
 * Takes a real actor along a path: the first actor of the path's machine that `inspect` sees start.
 *
 * @example
 * const runner = new PathRunner(path, ({ event }) => event.type === 'CANCEL' && stop.abort());
 * const output = new Engine({ inspect: runner.inspect }).run('Hello', { signal: stop.signal });
 * await runner.finished();
 */
export class PathRunner {
  readonly #ended = deferred<unknown>();
  #actor: AnyActorRef | undefined;
  #taken = 0;

  constructor(
    readonly path: Path,
    private readonly cause: Cause = () => {},
  ) {}

  /** The step to be taken next, which tells a scripted model what to say. */
  get next(): Step | undefined {
    return this.path.steps[this.#taken];
  }

  /** The state that the actor is in, on the path or beyond its end. */
  get state(): string {
    return nameOf(this.#actor?.getSnapshot().value);
  }

  /** For the `inspect` option of an `Engine`, a `Neuron` or `createActor`. */
  readonly inspect = (inspected: InspectionEvent): void => {
    if (inspected.type !== '@xstate.snapshot' || !this.next) return;
    const { actorRef, event, snapshot } = inspected;
    if (!(actorRef instanceof Actor) || !isMachineSnapshot(snapshot)) return;
    if (actorRef === this.#actor) this.#see(event.type, nameOf(snapshot.value));
    else if (!this.#actor && event.type === 'xstate.init' && snapshot.machine.id === this.path.machineId) {
      this.#actor = actorRef;
      void this.#advance();
    }
  };

  /** Resolves once the actor has taken every step. @throws if it goes another way, a cause fails, or time runs out. */
  async finished(timeoutMs = 10_000): Promise<void> {
    const timer = setTimeout(() => this.#fail(`nothing came in ${timeoutMs} ms`), timeoutMs);
    const failure = await this.#ended.promise;
    clearTimeout(timer);
    if (failure) throw failure;
  }

  /** An event that is not on the path may come, so long as it leaves the state as it is. */
  #see(type: string, state: string): void {
    const isNext = type === this.next?.event.type;
    const expected = isNext
      ? this.next?.state
      : (this.path.steps[this.#taken - 1]?.state ?? this.path.initial);
    if (state !== expected) this.#fail(`${type} led to ${state}`);
    else if (isNext) {
      this.#taken++;
      void this.#advance();
    }
  }

  async #advance(): Promise<void> {
    if (!this.next || !this.#actor) return this.#ended.resolve(undefined);
    try {
      await this.cause(this.next, this.#actor);
    } catch (error) {
      this.#ended.resolve(error);
    }
  }

  #fail(instead: string): void {
    const wanted = `${this.next?.event.type} to ${this.next?.state}`;
    const message = `Step ${this.#taken + 1} of "${this.path.description}" is ${wanted}, but ${instead}.`;
    this.#ended.resolve(new GanglionError('SCRIPT_MISMATCH', message));
    this.#taken = this.path.steps.length;
  }
}
