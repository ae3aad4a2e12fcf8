import type { NeuronEntry } from '../actors/neurons/directory.js';
import { boundedLabel } from '../observe/metrics.js';
import type { TaskState } from '../protocol/tasks.js';

/**
 * Names the types of tasks in the metrics. A token may make up any type, and so may a user's neuron. A type therefore
 * gets a label only once trusted code has submitted it, or a neuron has served it to everyone.
 */
export class TaskLabels {
  readonly #bounded = boundedLabel();
  /** The label of each type that has one. */
  readonly #labels = new Map<string, string>();

  /** Call before {@link of}, with the tasks of a scrape. */
  learn(tasks: TaskState[], neurons: NeuronEntry[]): void {
    const servedToAll = new Set(
      neurons
        .flatMap(({ capabilities }) => capabilities)
        .flatMap(({ capability, audience }) => (audience === 'any' ? capability.type : [])),
    );
    for (const task of tasks) {
      if (task.submittedBy && !servedToAll.has(task.type)) continue;
      const type = withoutOwner(task);
      const label = this.#bounded(type);
      if (label !== 'other') this.#labels.set(type, label);
    }
  }

  of(task: TaskState): string {
    return this.#labels.get(withoutOwner(task)) ?? 'other';
  }
}

/** A task's type with a star for the owner of its namespace, and for any other part that is the id of its user. */
function withoutOwner({ type, onBehalfOf }: TaskState): string {
  const [namespace = '', ...parts] = type.split('/');
  const isOwner = (part: string, index: number) =>
    part === onBehalfOf || (index === 0 && (namespace === 'user' || namespace === 'org'));
  return [namespace, ...parts.map((part, index) => (isOwner(part, index) ? '*' : part))].join('/');
}
