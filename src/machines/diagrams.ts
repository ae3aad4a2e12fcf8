import type { AnyStateMachine, AnyStateNode, AnyTransitionDefinition } from 'xstate';

/** A machine's chart as JSON, for the Stately editor's import or `createMachine`. Inline functions are left out. */
export function toEditorJson(machine: AnyStateMachine): string {
  return JSON.stringify(machine.config, null, 2);
}

/** A machine's chart as a Mermaid state diagram. Transitions that stay in their state are left out. */
export function toMermaid(machine: AnyStateMachine): string {
  const { root } = machine;
  // What the root handles applies in every state, which one arrow from a stand-in shows best.
  const fromAny = arrowsFrom(root);
  const lines = [
    ...contentOf(root),
    ...descendantsOf(root).flatMap(arrowsFrom),
    ...(fromAny.length > 0 ? [`state "any state" as ${nameOf(root)}`, ...fromAny] : []),
  ];
  return ['stateDiagram-v2', ...lines.map((line) => `  ${line}`)].join('\n');
}

const childrenOf = (node: AnyStateNode): AnyStateNode[] => Object.values(node.states);
const descendantsOf = (node: AnyStateNode): AnyStateNode[] =>
  childrenOf(node).flatMap((child) => [child, ...descendantsOf(child)]);
const nameOf = (node: AnyStateNode): string => node.path.join('_').replace(/\W/g, '_') || 'any_state';

function contentOf(node: AnyStateNode): string[] {
  const initial = node.type === 'compound' ? node.initial.target : [];
  return [
    ...initial.map((target) => `[*] --> ${nameOf(target)}`),
    ...childrenOf(node).flatMap((child) => {
      const name = nameOf(child);
      const inner = contentOf(child).map((line) => `  ${line}`);
      return [
        ...(name === child.key ? [] : [`state "${child.key}" as ${name}`]),
        ...(inner.length > 0 ? [`state ${name} {`, ...inner, '}'] : []),
        ...(child.type === 'final' ? [`${name} --> [*]`] : []),
      ];
    }),
  ];
}

/** One arrow for each target, labelled with every way to get there. */
function arrowsFrom(node: AnyStateNode): string[] {
  const labels = new Map<AnyStateNode, string[]>();
  for (const transition of [...[...node.transitions.values()].flat(), ...(node.always ?? [])])
    for (const target of transition.target ?? [])
      labels.set(target, [...(labels.get(target) ?? []), labelOf(transition)]);
  return [...labels].map(([target, ways]) => `${nameOf(node)} --> ${nameOf(target)}: ${ways.join(', ')}`);
}

function labelOf({ eventType, guard }: AnyTransitionDefinition): string {
  const event = (eventType || 'always')
    .replace(/^xstate\.(done|error)\..*/, '$1')
    .replace(/^xstate\.after\.([^.]+)\..*/, 'after $1');
  if (!guard) return event;
  return `${event} [${typeof guard === 'string' ? guard : 'type' in guard ? guard.type : guard.name}]`;
}
