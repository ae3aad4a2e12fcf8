import { fromCallback, fromPromise } from 'xstate';

/*
 * The machines name their effects and implement none. These stand-ins carry the types;
 * `machine.provide()` supplies the real ones.
 */

/** Work that a state waits for. It fails if it is run without being provided. */
export function awaited<Output, Input = void>(name: string) {
  return fromPromise<Output, Input>(async () => {
    throw new Error(`The effect "${name}" has no implementation. Supply one with machine.provide().`);
  });
}

/** Something that goes on for as long as a state lasts. */
export function ongoing<Input = void>() {
  return fromCallback<{ type: string }, Input>(() => {});
}

/** Something that a transition sets off and does not wait for. */
export function fired<Params = undefined>(): (args: unknown, params: Params) => void {
  return () => {};
}
