import type { Descriptor } from '../../protocol/descriptors.js';
import type { Principal } from '../../protocol/request.js';

/** What a custom trigger decides on. */
export interface TriggerContext {
  /** The request's text, or the task of a sub-agent or a plan's step. */
  query: string;
  descriptor: Descriptor;
  principal: Principal;
  sessionId: string;
  requestId: string;
  signal: AbortSignal;
}

/** Says whether a descriptor takes part in a run. One that throws or times out counts as `false`. */
export type TriggerHandler = (context: TriggerContext) => boolean | Promise<boolean>;

const NAME_GOES_ON = /^[./:]?[\p{L}\p{N}_-]/u;
const MENTION_START = /(?<![\p{L}\p{N}_@/.-])@/gu;
const MAX_MENTIONS = 100;
const MAX_NAME_LENGTH = 256;

/** A test of whether `text` holds `@name`. An e-mail address or a longer name is no mention. */
export function mentionsIn(text: string): (name: string) => boolean {
  const tails: string[] = [];
  for (const { index } of text.matchAll(MENTION_START)) {
    if (tails.push(text.slice(index + 1, index + MAX_NAME_LENGTH).toLowerCase()) === MAX_MENTIONS) break;
  }
  return (name) =>
    tails.some((tail) => tail.startsWith(name.toLowerCase()) && !NAME_GOES_ON.test(tail.slice(name.length)));
}

/** Whether a model may find it for itself. Explicit and custom triggers leave that choice to others. */
export function isDiscoverable({ trigger }: Descriptor): boolean {
  return trigger?.type !== 'explicit' && trigger?.type !== 'custom';
}

/** Whether a rule or skill is in every prompt, whatever was asked. */
export function isStanding({ kind, trigger }: Descriptor): boolean {
  return trigger ? trigger.type === 'always' : kind === 'rule';
}

/** The `active` descriptors, with every candidate that they require, however indirectly. */
export function withRequirements(active: Iterable<Descriptor>, candidates: readonly Descriptor[]) {
  const all = new Set(active);
  // A set's iterator also visits what is added on the way, and each member once, so cycles end.
  for (const { requires = [] } of all) {
    for (const { kind, name } of requires) {
      // Agents reach a model as tools.
      const wanted = kind === 'agent' ? 'tool' : kind;
      const found = candidates.find((candidate) => candidate.name === name && candidate.kind === wanted);
      if (found) all.add(found);
    }
  }
  return all;
}
