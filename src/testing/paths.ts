import { getShortestPaths } from '@xstate/graph';
import {
  type AnyEventObject,
  type AnyMachineSnapshot,
  type AnyStateMachine,
  type AnyStateNode,
  initialTransition,
  type StateValue,
  transition,
} from 'xstate';
import { GanglionError } from '../protocol/errors.js';

const MAX_STATES = 10_000;

/** One event, and the state that it must lead to. */
export interface Step {
  event: AnyEventObject;
  /** A nested state is named with dots, as in `ready.listening`. */
  state: string;
}

/** A shortest way from a machine's start to one transition, which is its last step. */
export interface Path {
  machineId: string;
  /** Fit for the name of a test. */
  description: string;
  initial: string;
  steps: Step[];
}

export interface Walk {
  input?: unknown;
  /**
   * The events to try in each state. Include XState's own: `xstate.done.actor.<id>` once for each output that
   * a guard tells apart, `xstate.error.actor.<id>` and `xstate.after.<delay>.<state id>`.
   */
  events(snapshot: AnyMachineSnapshot): AnyEventObject[];
  /** What makes two snapshots the same. Default: their state and context. Leave out any counter with no bound. */
  serializeState?(snapshot: AnyMachineSnapshot): string;
}

/**
 * One path for each transition of a machine, from each state that can take it.
 * @throws if a state or transition cannot be reached, naming it.
 */
export function coveringPaths(machine: AnyStateMachine, walk: Walk): Path[] {
  const { input, serializeState = ({ value, context }) => JSON.stringify([value, context]) } = walk;
  // An error event that a state has no transition for would end the machine.
  const events = (snapshot: AnyMachineSnapshot) =>
    snapshot.status === 'active' ? walk.events(snapshot).filter((event) => snapshot.can(event)) : [];
  const { marked, unreached } = withMarkers(machine);
  const [start, entered] = initialTransition(marked, input);
  const pass = (actions: { type: string }[]) => {
    const markers = actions.map(({ type }) => type).filter((type) => type.startsWith(MARKER));
    for (const marker of markers) unreached.delete(marker);
    return markers;
  };
  pass(entered);

  const paths = new Map<string, Path>();
  const ways = getShortestPaths(marked, { input, events, serializeState, limit: MAX_STATES });
  for (const { state: from, steps: lead } of ways.sort((a, b) => a.weight - b.weight)) {
    for (const event of events(from)) {
      const [to, actions] = transition(marked, from, event);
      const markers = pass(actions);
      const key = [nameOf(from.value), ...markers].join('\n');
      if (markers.length === 0 || paths.has(key)) continue;
      const steps = [...lead.slice(1), { event, state: to }].map(({ event, state }) => ({
        event,
        state: nameOf(state.value),
      }));
      const initial = nameOf(start.value);
      paths.set(key, { machineId: machine.id, description: describe(initial, steps), initial, steps });
    }
  }
  if (unreached.size === 0) return [...paths.values()];
  const missed = [...unreached].map((marker) => marker.slice(MARKER.length));
  throw new GanglionError(
    'INVALID_INPUT',
    `No path reaches ${missed.join('; ')}. Add the event that leads there, or remove it from the machine.`,
  );
}

export function nameOf(value: StateValue | undefined): string {
  if (typeof value !== 'object') return value ?? '';
  return Object.entries(value)
    .map(([parent, inner]) => `${parent}.${nameOf(inner)}`)
    .join(' + ');
}

const MARKER = 'reached ';

/** A copy in which every state and transition has an action that names it, since XState does not say which it took. */
function withMarkers(machine: AnyStateMachine): { marked: AnyStateMachine; unreached: Set<string> } {
  const marked = machine.provide({});
  const unreached = new Set<string>();
  const marker = (name: string) => {
    unreached.add(MARKER + name);
    return MARKER + name;
  };
  const mark = (node: AnyStateNode) => {
    node.entry = [...node.entry, marker(`the state ${node.id}`)];
    for (const [event, branches] of new Map(node.transitions).set('always', node.always ?? [])) {
      for (const [index, branch] of branches.entries())
        branch.actions = [...branch.actions, marker(`branch ${index + 1} of ${event} in ${node.id}`)];
    }
    Object.values(node.states).forEach(mark);
  };
  mark(marked.root);
  return { marked, unreached };
}

function describe(initial: string, steps: Step[]): string {
  const label = ({ type }: AnyEventObject) => type.replace(/^xstate\.(done|error|after)\..*/, '$1');
  return [initial, ...steps.map(({ event, state }) => `(${label(event)}) ${state}`)].join(' ');
}
